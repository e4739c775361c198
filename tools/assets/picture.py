"""Draw the README's before and after picture from the demo."""

import tempfile
from pathlib import Path

from rtaec import Config
from rtaec.evaluation.demo import BANK, make_demo, write_demo
from rtaec.evaluation.plots import spectrograms
from rtaec.evaluation.trace import Trace
from rtaec.offline.process import Job, process_recording


def main() -> None:
    trace = Trace()
    with tempfile.TemporaryDirectory() as folder:
        process_recording(Job(write_demo(make_demo(), Path(folder)), Path(folder, "after.wav"), Config(), BANK), trace)
    spectrograms(trace).savefig(Path(__file__).resolve().parents[2] / "docs" / "before-after.png")


if __name__ == "__main__":
    main()
