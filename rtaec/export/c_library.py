"""The files of the C library: its header, a shared and a static library, and what pkg-config and CMake look for."""

import string
from typing import NamedTuple

from rtaec.export.contents import Contents
from rtaec.export.objects import C_FOLDER, compile_kernels, compile_sources, compiler, notices
from rtaec.export.targets import Target
from rtaec.export.zig import Zig


class _System(NamedTuple):
    shared: str  # the shared library's path in the export
    imports: str  # that of its import library, where there is one
    link_flags: list[str]
    static_needs: list[str]  # the libraries that go with the static one


STATIC = "lib/librtaec.a"
_SYSTEMS = {
    "linux": _System("lib/librtaec.so", "", ["-Wl,-soname,librtaec.so", "-Wl,-z,defs", "-lm"], ["m", "pthread"]),
    "macos": _System("lib/librtaec.dylib", "", ["-Wl,-install_name,@rpath/librtaec.dylib"], []),
    "windows": _System("bin/rtaec.dll", "lib/rtaec.lib", ["-Wl,--out-implib,lib/rtaec.lib"], []),
}
_TEMPLATES = {
    "rtaec.pc": "lib/pkgconfig",
    "rtaec-config.cmake": "lib/cmake/rtaec",
    "rtaec-config-version.cmake": "lib/cmake/rtaec",
}


class _Template(string.Template):
    delimiter = "@"  # pkg-config and CMake both use the dollar


def c_library(zig: Zig, contents: Contents, target: Target) -> dict[str, bytes]:
    """By their paths in the export."""
    system = _SYSTEMS[target.system]
    objects = [*compile_kernels(zig, contents, target), *compile_sources(zig, contents, target)]
    for folder in ("bin", "lib"):
        (zig.work / folder).mkdir()
    archive_format = "darwin" if target.system == "macos" else "gnu"
    zig.run(
        [*compiler(target), "-shared", "-s", *objects, *system.link_flags, "-o", system.shared],
        ["ar", f"--format={archive_format}", "rcsD", STATIC, *objects],
    )
    files = {path: (zig.work / path).read_bytes() for path in (system.shared, system.imports, STATIC) if path}
    files["include/rtaec.h"] = (C_FOLDER / "rtaec.h").read_bytes()
    values = {
        "version": contents.version,
        "shared": system.shared,
        "imports": system.imports,
        "static_flags": " ".join(f"-l{name}" for name in system.static_needs),
        "static_needs": ";".join(system.static_needs),
    }
    for name, folder in _TEMPLATES.items():
        template = _Template((C_FOLDER / f"{name}.in").read_text(encoding="utf-8"))
        files[f"{folder}/{name}"] = template.substitute(values).encode()
    return files | {f"share/doc/rtaec/{name}": text for name, text in notices(zig, target).items()}
