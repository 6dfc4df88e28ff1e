"""Repeat the simulation studies, and print each figure with the published one in brackets."""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import pandas as pd
from tqdm import tqdm

from simulation import report, runner
from simulation.studies import STUDIES


def simulate(study, n_samples=1000, executor=None):
    """The study's table. `executor` is any concurrent.futures.Executor."""
    cells = tqdm(list(STUDIES[study]()), desc=study, leave=False, disable=None)
    ours = pd.concat([runner.run(cell, n_samples, executor) for cell in cells])
    return report.with_published(study, ours, n_samples)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=STUDIES, help=f"of {', '.join(STUDIES)}")
    parser.add_argument("--samples", type=int, default=1000, help="in each cell")
    parser.add_argument("--workers", type=int, help="processes; one for each CPU by default")
    arguments = parser.parse_args()
    for study in set(arguments.studies) - set(STUDIES):
        parser.error(f"there is no study {study!r}")
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # for the workers
    with ProcessPoolExecutor(arguments.workers, multiprocessing.get_context("spawn")) as executor:
        for study in arguments.studies:
            table = simulate(study, arguments.samples, executor)
            print(f"## {study}\n\n{report.markdown(study, table)}\n", flush=True)


if __name__ == "__main__":
    main()
