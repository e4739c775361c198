"""The files of the npm package, with the demo page in a folder of its own."""

import json
from pathlib import Path

from rtaec.evaluation.demo import make_demo, write_demo
from rtaec.export.contents import Contents
from rtaec.export.objects import compile_kernels, compile_sources, compiler, notices
from rtaec.export.targets import WASM
from rtaec.export.zig import Zig

JS_FOLDER = Path(__file__).with_name("js")  # the demo page, with the package inside it
DEMO = "demo"
STACK_BYTES = 2**18  # Zig's default is 16 MB; kernels keep their arrays in the state, and need a few kB


def _module(zig: Zig, contents: Contents) -> bytes:
    objects = [*compile_kernels(zig, contents, WASM), *compile_sources(zig, contents, WASM)]
    flags = ["-mexec-model=reactor", "-rdynamic", "-s", f"-Wl,-z,stack-size={STACK_BYTES}"]
    zig.run([*compiler(WASM), *flags, *objects, "-o", "rtaec.wasm"])
    return (zig.work / "rtaec.wasm").read_bytes()


def _json(value: object) -> bytes:
    return f"{json.dumps(value, indent=2)}\n".encode()


def _manifest(version: str, files: list[str]) -> bytes:
    return _json(
        {
            "name": "rtaec",
            "version": version,
            "description": "A real-time acoustic echo canceller for Node, workers and Web Audio",
            "license": "MIT",
            "type": "module",
            "types": "./index.d.ts",
            "exports": {
                ".": {"types": "./index.d.ts", "default": "./index.js"},
                "./web": {"types": "./web.d.ts", "default": "./web.js"},
                **{f"./{name}": f"./{name}" for name in ("worklet.js", "rtaec.wasm", "package.json")},
            },
            "files": sorted(files),
            "engines": {"node": ">=20"},
        }
    )


def _files_in(folder: Path) -> dict[str, bytes]:
    return {path.name: path.read_bytes() for path in sorted(folder.iterdir()) if path.is_file()}


def _demo(contents: Contents, package: dict[str, bytes], work: Path) -> dict[str, bytes]:
    """It has its own copy of the package, so that any server of static files can take the folder as it is."""
    scene, request = write_demo(make_demo(), work), contents.request
    return {
        **_files_in(JS_FOLDER),
        **{f"package/{name}": content for name, content in package.items() if not name.endswith((".d.ts", ".md"))},
        "scene-mic.wav": scene.mic.read_bytes(),
        "scene-far-end.wav": scene.far_end[0].read_bytes(),
        "layouts.json": _json({"rates": list(request.rates), "loudspeakers": list(request.loudspeakers)}),
    }


def npm_package(zig: Zig, contents: Contents) -> dict[str, bytes]:
    """By their paths in the export."""
    package = _files_in(JS_FOLDER / "package") | notices(zig, WASM) | {"rtaec.wasm": _module(zig, contents)}
    demo = {f"{DEMO}/{name}": content for name, content in _demo(contents, package, zig.work).items()}
    return package | demo | {"package.json": _manifest(contents.version, list(package))}
