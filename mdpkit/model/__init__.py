"""The immutable, validated MDP and its constructors. Nothing here needs compiling."""
