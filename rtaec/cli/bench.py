"""rtaec bench"""

import argparse
import json
from typing import Any

from rtaec.cli.options import add_command, add_settings, number, read_config

_TEXT = """\
{sample_rate} Hz, {loudspeakers} loudspeaker(s), {microphones} microphone(s), block {block}, tail {tail_ms:.0f} ms, \
{bank_entries} bank entries
real-time factor  {real_time_factor:.4f}
block time        median {median_ms:.3f} ms, 99% {p99_ms:.3f}, 99.9% {p99_9_ms:.3f}, worst {worst_ms:.3f} \
of a budget of {budget_ms:.1f} ms
                  worst with this machine's interruptions {worst_interrupted_ms:.3f} ms
latency           {latency_ms:.1f} ms
memory            {state_mb:.1f} MB of state"""


def add_to(commands: Any) -> None:
    parser = add_command(commands, "bench", "measure speed and memory on this machine", run)
    add = parser.add_argument
    add("--rate", type=int, metavar="HZ", help="default: the bank's, or 16000")
    add("--loudspeakers", type=int, metavar="N", help="default: the bank's, or 1")
    add("--microphones", type=int, default=1, metavar="N", help="default 1")
    add(
        "--seconds",
        type=number(float, 1, 600),
        default=36.0,
        metavar="S",
        help="length of the scene (default 36)",
    )
    add("--peers", action="store_true", help="also time SpeexDSP and WebRTC AEC3, where installed")
    add("--stages", action="store_true", help="also show the time per stage")
    add("--json", action="store_true", help="print JSON")
    add_settings(parser)


def run(args: argparse.Namespace) -> None:
    from rtaec.bank.named import find_bank
    from rtaec.evaluation.bench import benchmark

    config, bank = read_config(args), None if args.bank is None else find_bank(args.bank)
    rate = args.rate if args.rate is not None else bank.rate if bank else 16000
    loudspeakers = args.loudspeakers if args.loudspeakers is not None else bank.rirs.shape[1] if bank else 1
    result = benchmark(
        config,
        rate,
        loudspeakers,
        args.microphones,
        args.bank,
        args.seconds,
        peers=args.peers,
        stages=args.stages,
    )
    if args.json:
        print(json.dumps(result, indent=2))
        return
    print(_TEXT.format(**result) + (f", {result['process_mb']:.0f} MB for the process" if result["process_mb"] else ""))
    for name, peer in result.get("peers", {}).items():
        factor, share = peer["real_time_factor"], peer["rtaec_over_peer"]
        print(f"{name:18}real-time factor {factor:.4f}; rtaec takes {share:.2f} of its time")
    for name, reason in result.get("peers_skipped", {}).items():
        print(f"{name:18}skipped: {reason}")
    for name, microseconds in result.get("stages_us", {}).items():
        print(f"  {name:22}{microseconds:8.1f} us per block")
