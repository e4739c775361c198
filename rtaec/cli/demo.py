"""rtaec demo"""

import argparse
from pathlib import Path
from typing import Any

from rtaec.cli.options import add_command


def add_to(commands: Any) -> None:
    parser = add_command(commands, "demo", "clean a built-in scene; needs no files or sound card", run)
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("rtaec-demo"), metavar="DIR", help="default: rtaec-demo"
    )
    parser.add_argument("--report", type=Path, metavar="FILE", help="write an HTML page with players and plots")


def run(args: argparse.Namespace) -> None:
    from rtaec.cli.results import process_with_report
    from rtaec.config import Config
    from rtaec.evaluation.demo import BANK, linear_erle, make_demo, write_demo
    from rtaec.offline.process import Job
    from rtaec.support.safe_writing import check_output, create_folder

    create_folder(args.output)
    if args.report is not None:
        check_output(args.report)
    demo = make_demo()
    job = Job(write_demo(demo, args.output), args.output / "after.wav", Config(), BANK)
    process_with_report(job, args.report)
    plain, aided = linear_erle(demo, None), linear_erle(demo, BANK)
    print(f"{'ERLE of the linear filter':28}{'without bank':>14}{'with bank':>12}")
    for span in plain:
        print(f"  {span:26}{plain[span]:11.1f} dB{aided[span]:9.1f} dB")
    print(f"Listen to {job.inputs.mic} and {job.output}" + (f", or open {args.report}" if args.report else ""))
