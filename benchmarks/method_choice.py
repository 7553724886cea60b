"""How far `auto` is from our own best method, at other sizes, loads and discounts."""

import time

import common

import mdpkit as mk
from mdpkit import gallery

MODELS = {
    "garnet(2000)": lambda: gallery.garnet(2000),
    "garnet(30000, 4, 3)": lambda: gallery.garnet(30_000, 4, 3),
    "queue(1000, 0.5)": lambda: gallery.queue(1000, 0.5),
    "queue(100000, 0.8)": lambda: gallery.queue(100_000, 0.8),
    "grid(40)": lambda: gallery.grid(40),
    "grid(150)": lambda: gallery.grid(150),
    "tandem(30, 0.9)": lambda: gallery.tandem(30, 0.9),
    "tandem(100, 0.5)": lambda: gallery.tandem(100, 0.5),
    "inventory(200, 30, 20)": lambda: gallery.inventory(200, 30, 20),
    "inventory(3000, 60)": lambda: gallery.inventory(3000, 60),
}


def contest(mdp, discount):
    """The time of `auto`, and the time and name of the best other method."""

    def solving(method, **options):
        return lambda: mk.solve(mdp, common.criterion(discount), method, **options)

    solving("auto")()
    start = time.perf_counter()
    solving("auto")()
    limit, rivals = 3 * (time.perf_counter() - start) + 0.05, []
    for method in ("pi", "mpi", "vi" if discount else "rvi"):
        try:
            solving(method, time_limit=limit)()
            rivals.append(method)
        except mk.ConvergenceError:
            pass
    auto, *times = common.medians(*map(solving, ["auto", *rivals]), budget=0.3)
    return auto, *min(zip(times, rivals, strict=True), default=(limit, "none in time"))


def main():
    discounts, rows = (0.9, 0.99, 0.9999, None), []
    for name, build in MODELS.items():
        mdp = build()
        results = [contest(mdp, discount) for discount in discounts]
        rows.append([name, *(f"{auto / best:.2f} ({method}, {1e3 * best:.3g} ms)" for auto, best, method in results)])
    common.report("choice", ["auto / best method", *(str(d or "average") for d in discounts)], rows)


if __name__ == "__main__":
    main()
