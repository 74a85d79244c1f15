"""``wesn export``."""

from collections.abc import Sequence
from typing import Literal

from wesn.experiments.run_folder import load_run
from wesn.export import export_onnx
from wesn.options import Parser


def run(argv: Sequence[str]) -> None:
    parser = Parser(prog="wesn export", description="Write a run's ONNX graphs again.")
    parser.add_argument("run", help="A run folder.")
    parser.add_argument("--format", type=Literal["onnx"], default="onnx", help="What to write.")
    parser.add_argument("--trust_code", action="store_true", help="Let the run import its own classes.")
    args = parser.parse_args(list(argv))
    trained = load_run(args.run, args.trust_code)
    export_onnx(trained.network, trained.protocol, trained.folder / "onnx")
    print(f"Graphs written to {trained.folder / 'onnx'}")
