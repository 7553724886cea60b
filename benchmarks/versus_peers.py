"""mdpkit against every peer's best method, to an absolute error of 1e-6, each in a process of its own."""

import argparse
import multiprocessing
import os
import resource
import statistics
import time
from dataclasses import dataclass

import common
import numpy as np
import peers

import mdpkit as mk

SET_UP_SECONDS = 90


@dataclass
class Outcome:
    method: str = ""
    status: str = "not offered"  # "ok" once the answer is checked
    seconds: float = np.inf
    building: float = np.nan
    memory: float = np.nan

    def __str__(self):
        return f"{self.seconds:.3g} ({self.method})" if self.status == "ok" else self.status


def work(pipe, mdp, discount, solver, method):
    """Send the time to build, then the time and answer of a solve, for as long as the parent asks."""
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    half = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2
    resource.setrlimit(resource.RLIMIT_AS, (half, half))
    adapter = peers.SOLVERS[solver][0]
    try:
        if solver in ("mdpkit", "quantecon"):  # compile on a model with no ties, on which quantecon's PI can cycle
            adapter(mk.gallery.garnet(500), discount, method)()
        while pipe.recv():
            start = time.perf_counter()
            run = adapter(mdp, discount, method)
            pipe.send(time.perf_counter() - start)
            start = time.perf_counter()
            answer = run()
            pipe.send((time.perf_counter() - start, answer, common.peak_memory()))
    except (ImportError, MemoryError) as error:
        pipe.send("not installed" if isinstance(error, ImportError) else "out of memory")
    except Exception as error:
        pipe.send(f"failed: {type(error).__name__}")


class Stopped(Exception):
    pass


def receive(pipe, seconds):
    try:
        message = pipe.recv() if pipe.poll(seconds) else f"over {seconds:.3g} s"
    except (EOFError, OSError):
        message = "crashed"
    if isinstance(message, str):
        raise Stopped(message)
    return message


def attempt(mdp, discount, solver, method, limit, error_of):
    context = multiprocessing.get_context("spawn")
    pipe, other_end = context.Pipe()
    process = context.Process(target=work, args=(other_end, mdp, discount, solver, method))
    process.start()
    other_end.close()
    builds, solves = [], []
    try:
        while len(solves) < 9 and (sum(solves) + sum(builds) < 3 or (len(solves) < 3 and sum(solves) < 3)):
            pipe.send(True)
            builds.append(receive(pipe, SET_UP_SECONDS if solver == "mdpkit" else max(limit, 30)))
            seconds, answer, memory = receive(pipe, limit)
            solves.append(seconds)
            if len(solves) == 1 and not (error := error_of(answer)) <= common.TOLERANCE:
                raise Stopped(f"off by {error:.0e}")
    except (Stopped, OSError) as stop:
        if len(solves) < 2:
            return Outcome(method, str(stop))
    finally:
        process.kill()
        process.join()
    return Outcome(method, "ok", statistics.median(solves), statistics.median(builds), memory / 1e6)


def checker(mdp, discount):
    """A function that gives an answer's error. Its reference is ours, but proven here by scipy alone."""
    solution = mk.solve(mdp, common.criterion(discount), rtol=0, atol=common.TOLERANCE / 100)
    sign, first = 1 if mdp.sense == "max" else -1, peers.first_pairs(mdp)
    values = sign * (solution.value if discount else solution.bias).astype(np.longdouble)
    matrix = mdp.transitions.astype(np.longdouble)
    ahead = (matrix @ values) / matrix.sum(axis=1)
    residual = np.maximum.reduceat(mdp.rewards + (discount or 1) * ahead, first[:-1]) - values
    doubt = np.abs(residual).max() / (1 - discount) if discount else np.abs(residual - sign * solution.value).max()
    assert doubt < common.TOLERANCE / 10, f"the reference is only good to {doubt}"

    def error_of(answer):
        if "policy" in answer:
            actions = mdp.action_indices[first[:-1] + answer["policy"]]
            answer = {"value": sign * mk.evaluate(mdp, actions, solution.criterion).value}
        return float(np.abs(np.asarray(answer["value"]) - sign * solution.value).max())

    return error_of


def contest(mdp, discount, limit, earlier=None):
    """Each solver's best outcome. With `earlier` outcomes, only the two fastest peers run."""
    error_of, found = checker(mdp, discount), {}
    leaders = earlier and sorted(earlier, key=lambda solver: earlier[solver].seconds)[:3]
    for solver, (_, *offered) in peers.SOLVERS.items():
        methods, tried = offered[discount is None], []
        if earlier and (solver not in leaders or earlier[solver].status != "ok"):
            methods = []
        for method in methods:
            best = min((outcome.seconds for outcome in tried), default=np.inf)
            tried.append(attempt(mdp, discount, solver, method, min(limit, 2 * best + 0.5), error_of))
            print(f"  {solver}, {method}: {tried[-1]}", flush=True)
        found[solver] = min(tried, key=lambda o: o.seconds, default=Outcome(status="-" if earlier else "not offered"))
    return found


def speed_up(outcomes):
    return min(o.seconds for solver, o in outcomes.items() if solver != "mdpkit") / outcomes["mdpkit"].seconds


def tabulate(results):
    rows = [[name, *outcomes.values(), speed_up(outcomes)] for name, outcomes in results.items()]
    ratios = [row[-1] for row in rows if row[0] in common.WORKLOADS and np.isfinite(row[-1])]
    if ratios:
        rows.append([f"geometric mean of {len(ratios)}", *[""] * len(peers.SOLVERS), statistics.geometric_mean(ratios)])
    common.report("peers", ["seconds to solve", *peers.SOLVERS, "speed-up"], rows)
    rows = [
        [name, *(f"{o.building:.2g} s, {o.memory:.0f} MB" if o.status == "ok" else "-" for o in outcomes.values())]
        for name, outcomes in results.items()
        if name in common.WORKLOADS
    ]
    common.report("peers-building", ["time to build, peak memory", *peers.SOLVERS], rows)


def draw(results):
    from matplotlib.figure import Figure

    figure = Figure((9, 2 + 0.3 * len(results)), layout="constrained")
    axes, colours = figure.subplots(), ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#000000")
    for solver, colour, marker in zip(peers.SOLVERS, colours, "os^Dx", strict=True):
        axes.plot([o[solver].seconds for o in results.values()], list(results), marker, color=colour, label=solver)
    axes.set(xscale="log", xlabel="seconds to solve (absent: no right answer in time)")
    axes.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=5)
    figure.savefig(common.RESULTS / "peers.png", dpi=150)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"by default all: {', '.join(common.WORKLOADS)}")
    parser.add_argument("--limit", type=float, default=20, help="seconds for one solve")
    arguments, results = parser.parse_args(), {}
    for name in arguments.workloads or common.WORKLOADS:
        model, discount = common.WORKLOADS[name]
        mdp = getattr(mk.gallery, model)()
        results[name] = contest(mdp, discount, arguments.limit)
        results[f"{name}, renumbered"] = contest(common.renumbered(mdp), discount, arguments.limit, results[name])
        print(f"{name}: {speed_up(results[name]):.3g}x", flush=True)
    tabulate(results)
    draw(results)


if __name__ == "__main__":
    main()
