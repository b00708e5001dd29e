import re
import shlex
import subprocess
import sysconfig
import tomllib
from pathlib import Path

import yaml

from jobs.cli.main import build_parser

TOP = Path(__file__).parents[2]
PROJECT = tomllib.loads((TOP / "pyproject.toml").read_text())
SERVICES = yaml.safe_load((TOP / "deploy/compose.yaml").read_text())["services"]


def test_hadolint_finds_nothing():
    command = [Path(sysconfig.get_path("scripts")) / "hadolint", TOP / "deploy/Dockerfile"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "")


def test_every_package_reaches_the_image():
    admitted = set(re.findall(r"^!(.+)", (TOP / ".dockerignore").read_text(), re.MULTILINE))
    assert set(PROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]) <= admitted


def test_the_chart_names_this_version():
    assert (
        yaml.safe_load((TOP / "helm/Chart.yaml").read_text())["appVersion"] == PROJECT["project"]["version"]
    )


def test_the_trials_commands_are_roadcasts():
    commands = [each["command"] for each in SERVICES.values() if "build" in each and "entrypoint" not in each]
    assert len(commands) == 4
    for command in commands:
        text = command if isinstance(command, str) else " ".join(command)
        build_parser().parse_args(shlex.split(re.sub(r"\$\{\w+:-(.*?)}", r"\1", text)))


def test_the_trial_publishes_ports_on_loopback_alone():
    assert {port.split(":")[0] for each in SERVICES.values() for port in each.get("ports", [])} == {
        "127.0.0.1"
    }
