"""The npm package in Node and in Chromium, installed from its archive."""

import base64
import json
import math
import os
import re
import shutil
import subprocess
import threading

import numpy as np
import pytest
import soundfile
import soxr
from export.calls import SAME_DB, SCRIPTS, agreement_db, assert_agrees, pcm, succeeds, talk
from kit import RATE, ROOT, Scene, level_db, needs, switched

from rtaec import EchoCanceller, cancel_echo
from rtaec.export.serving import open_server

pytestmark = pytest.mark.slow

TYPED = """
import { EchoCanceller } from "rtaec";
import { EchoCancellerNode } from "rtaec/web";
const aec = await EchoCanceller.create({ sampleRate: 16000 });
export const out: Int16Array = aec.process(new Int16Array(320));
const node = await EchoCancellerNode.create(new AudioContext(), { loudspeakers: 2 });
node.addEventListener("error", (event) => event.message + node.stats.erleDb);
// @ts-expect-error
aec.set({ denoise: 20 });
"""


def packed(array):
    return {"dtype": array.dtype.name, "bytes": base64.b64encode(array.tobytes()).decode()}


def unpacked(value):
    if isinstance(value, dict):
        return np.frombuffer(base64.b64decode(value["bytes"]), value["dtype"])
    return None if value is None else float(value)


def node(project, *arguments, **options):
    return succeeds("node", *arguments, cwd=project, **options)


@pytest.mark.parametrize("script", SCRIPTS)
def test_it_agrees_with_python(project, script):
    form, calls = script()
    told = json.loads(node(project, "play_calls.mjs", input=json.dumps({"form": form, "calls": calls}, default=packed)))
    stats = {re.sub("[A-Z]", lambda big: f"_{big[0].lower()}", name): value for name, value in told["stats"].items()}
    stats["codes"], delay_ms = set(stats.pop("warning_codes")), stats["delay_ms"]
    results = [(unpacked(result), *rest) for result, *rest in told["results"]]
    assert_agrees(form, calls, results, stats | {"delay_ms": math.nan if delay_ms is None else delay_ms})


def test_its_own_tests(project):
    assert re.search(r"pass [1-9]", node(project, "--expose-gc", "package.test.mjs"))


def test_its_types_and_manifest(project):
    (project / "typed.ts").write_text(TYPED)
    options = "--strict --noEmit --module nodenext --target es2022 typed.ts"
    assert node(project, ROOT / "node_modules/typescript/bin/tsc", *options.split()) == ""
    installed = project / "node_modules/rtaec"
    assert not {"dependencies", "scripts"} & json.loads((installed / "package.json").read_text()).keys()
    assert (installed / "credits.txt").exists() and not (installed / "demo").exists()


def test_the_voice_agent_stops_for_the_user_and_not_for_itself(project):
    scene = Scene(seconds=9)
    mic = switched(scene.mic, scene.hiss, 6.5) + switched(0 * scene.voice, scene.voice, 5)
    pcm(soxr.resample(scene.far, RATE, 24000)).tofile(project / "reply.raw")
    command = ["node", shutil.copy(ROOT / "examples/voice_agent.mjs", project), "reply.raw", "heard.raw"]
    done = subprocess.run(command, input=pcm(mic).tobytes(), cwd=project, capture_output=True, check=True)
    played, heard = np.frombuffer(done.stdout, "<i2"), np.fromfile(project / "heard.raw", "<i2") / 32768
    assert 5 < float(re.search(rb"interrupted after (\S+) s", done.stderr)[1]) < 6.5
    assert len(played) == 9 * 24000 and played[4 * 24000 :].any() and not played[7 * 24000 :].any()
    assert level_db(heard[2 * RATE : 5 * RATE]) < level_db(scene.echo) - 25 < level_db(heard[7 * RATE :]) - 15


@pytest.mark.real_time
def test_the_node_and_the_page_in_chromium(project, exported):
    needs("sudo apt install chromium", "chromium")
    mic, far_end = talk(10)
    for name, signal in {"mic": mic, "far_end": far_end, "voice": Scene(11, 8).voice}.items():
        soundfile.write(project / f"{name}.wav", signal, RATE, "FLOAT")
    with open_server(exported("npm") / "demo", 0) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        variables = {"DEMO_URL": f"http://127.0.0.1:{server.server_port}/", "CHROMIUM": shutil.which("chromium")}
        try:
            node(project, "browser.test.mjs", env=os.environ | variables)
        finally:
            server.shutdown()

    def read(name):
        return soundfile.read(project / name, dtype="float32")[0]

    assert agreement_db(mic, cancel_echo(mic, far_end, RATE).ravel(), read("mic-clean.wav")) > SAME_DB
    assert level_db(read("heard-clean.wav")[-3 * 44100 :]) < level_db(read("heard.wav")[-3 * 44100 :]) - 15
    expected = EchoCanceller().process(mic, switched(far_end, 0 * far_end, 7))
    assert agreement_db(mic, expected, np.fromfile(project / "rendered.raw", np.float32)) > SAME_DB
