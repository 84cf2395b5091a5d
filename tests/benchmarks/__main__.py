"""Run the benchmarks and studies that are named, or all, and write their tables into docs/benchmarks.md.

Each case is kept as it finishes, so the same command resumes a run that was stopped. NAME:CASE,CASE runs some
cases only, and prints their tables without writing them.

A benchmark is a module of this folder with `CASES`, `measure(case, seed)`, which returns rows,
`tables(rows)`, and `TIMED`. Timed cases run one at a time, each in a fresh process. Others share the cores.
One that has a plot also has `draw(rows, folder)`.
"""

import argparse
import multiprocessing
import os
import secrets
import sys
import traceback
from concurrent.futures import ProcessPoolExecutor, as_completed

from tests.benchmarks import document, store
from tests.benchmarks.measure import load, run_case

STUDIES = (
    "calibration limits hard_models random_models random_statements random_selections random_shortcuts "
    "robustness_cells samplers"
)
TIMINGS = (
    "gallery no_fit accuracy peers modes curved hypotheses tables sensitivity robustness scale black_boxes "
    "few_calls gibbs subsets selection defaults datasets observations"
)
NAMES = [*STUDIES.split(), *TIMINGS.split()]
RELEASE_SEED = 0
MOST_SEEDS = 10**6


def run_cases(name, cases, seed, results):
    """Run some cases, keep each that finishes, and return those that failed."""
    workers = (
        {"max_workers": 1, "max_tasks_per_child": 1} if load(name).TIMED else {"max_workers": os.cpu_count()}
    )
    origin, failed = store.provenance(), []
    pool = ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"), **workers)
    try:
        jobs = {pool.submit(run_case, name, case, seed): case for case in cases}
        for done, job in enumerate(as_completed(jobs), start=1):
            if error := job.exception():
                failed.append(jobs[job])
                traceback.print_exception(error)
            else:
                results.add(jobs[job], job.result(), origin)
            print(
                f"{name}: {jobs[job]} {'failed' if error else 'done'} ({done}/{len(jobs)})", file=sys.stderr
            )
    finally:
        pool.shutdown(cancel_futures=True)
    return failed


def run(name, chosen, seed, again, write):
    """Bring one benchmark up to date and show it. Return whether all its cases have results."""
    benchmark = load(name)
    cases = chosen or list(benchmark.CASES)
    results = store.Results(store.FOLDER / store.code_version() / f"{name}-{seed}")
    for case in cases if again else []:
        results.forget(case)
    failed = run_cases(name, [case for case in cases if not results.has(case)], seed, results)
    if len(failed) == len(cases):
        return False
    rows, origins = results.read([case for case in cases if case not in failed])
    write = write and not (chosen or failed)
    for title, table in benchmark.tables(rows).items():
        print(f"\n{title}\n{document.markdown(table)}", flush=True)
        if write:
            document.PAGE.write_text(document.with_table(document.PAGE.read_text(), title, table, origins))
    if write and hasattr(benchmark, "draw"):
        benchmark.draw(rows, document.PAGE.parent)
    return not failed


def run_quick(seed, again):
    """Run the quick battery: at the seed of one that was stopped, or else at a new one."""
    unfinished = store.FOLDER / store.code_version() / "unfinished_quick_seed"
    if seed is None:
        seed = int(unfinished.read_text()) if unfinished.exists() else secrets.randbelow(MOST_SEEDS)
    store.write_whole(unfinished, str(seed).encode())
    print(f"The quick battery, with --seed {seed}", flush=True)
    finished = run("quick", [], seed, again, write=False)
    unfinished.unlink()
    return finished


def parse(arguments):
    parser = argparse.ArgumentParser(
        "python -m tests.benchmarks",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="NAME[:CASE,...]", help=", ".join(NAMES))
    parser.add_argument("--quick", action="store_true", help="run the quick battery instead")
    parser.add_argument("--seed", type=int, help="use another seed, and write nothing into the docs")
    parser.add_argument("--again", action="store_true", help="forget the results that this run would resume")
    options = parser.parse_args(arguments)
    if options.quick and options.names:
        parser.error("--quick takes no names.")
    if options.seed is not None and not 0 <= options.seed < MOST_SEEDS:
        parser.error(f"--seed must be from 0 to {MOST_SEEDS - 1}.")
    options.chosen = []
    for name, _, cases in (text.partition(":") for text in options.names or NAMES * (not options.quick)):
        if name not in NAMES:
            parser.error(f"There is no benchmark {name!r}. Choose from {', '.join(NAMES)}.")
        cases = cases.split(",") if cases else []
        if unknown := [case for case in cases if case not in load(name).CASES]:
            parser.error(f"{name} has no case {unknown[0]!r}. Choose from {', '.join(load(name).CASES)}.")
        options.chosen.append((name, cases))
    return options


def main(arguments=None):
    options = parse(arguments)
    if options.quick:
        return run_quick(options.seed, options.again)
    seed = RELEASE_SEED if options.seed is None else options.seed
    finished = [run(name, cases, seed, options.again, options.seed is None) for name, cases in options.chosen]
    return all(finished)


if __name__ == "__main__":
    sys.exit(not main())
