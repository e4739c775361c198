"""The job that makes a recorded live run's output again."""

import json
from pathlib import Path

from rtaec.audiofile.recorded_run import BANK, CONFIG, FAR_END, MANIFEST, MIC, RECORDING_VERSION
from rtaec.config import Config
from rtaec.errors import InputError
from rtaec.offline.pair import Inputs
from rtaec.offline.process import Job
from rtaec.support.decoding import MAX_YAML_BYTES, read_text


def replay_job(folder: Path, output: Path) -> Job:
    if not (folder / MANIFEST).is_file():
        raise InputError(f"{folder} holds no {MANIFEST}; give a folder that rtaec run --record has written")
    try:
        manifest = json.loads(read_text(folder / MANIFEST, MAX_YAML_BYTES))
        if manifest["version"] > RECORDING_VERSION:
            raise InputError(f"{folder} was recorded by a newer rtaec (version {manifest['version']}); upgrade rtaec")
        bank = str(folder / BANK) if manifest["bank"] else None
    except (json.JSONDecodeError, KeyError, TypeError) as error:
        raise InputError(f"{folder / MANIFEST} is damaged; process {MIC} and {FAR_END} as plain files") from error
    inputs = Inputs(folder / MIC, (folder / FAR_END,))
    return Job(
        inputs,
        output,
        Config.load(file=folder / CONFIG),
        bank,
        find_offset=False,
        captured=bool(manifest.get("captured")),
    )
