"""How long `minvar --help` takes in a new process."""

import statistics
import subprocess
import sys

from benchmarks.harness import Scorecard, best_time, parser


def median_seconds(*arguments):
    def run():
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)

    return statistics.median(best_time(run, repeats=1)[0] for _ in range(11))


def main():
    parser(__doc__).parse_args()
    card = Scorecard("Start-up, median of 11")
    card.show("Python alone", median_seconds("-c", "pass"), "s")
    card.below("minvar --help", median_seconds("-m", "minvar", "--help"), 0.4, "s")
    card.finish()


if __name__ == "__main__":
    main()
