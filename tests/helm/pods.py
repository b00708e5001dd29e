"""Running a release's pods as processes on loopback, the way a kubelet would start them."""

import base64
import os
import re
import socket
import subprocess
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import cache
from http.client import HTTPConnection
from pathlib import Path

from tests.helm.chart import Release, container
from tests.support.commands import PROGRAM

LOOPBACK = "127.0.0.1"
_PATIENCE_S = 180


class Node:
    """Pods share an address here, so each of their ports, mounts and Services gets a local stand-in."""

    def __init__(
        self, release: Release, secrets: Mapping[str, Mapping[str, str]], folder: Path, cleanup: ExitStack
    ) -> None:
        self._release, self._folder, self._cleanup = release, folder, cleanup
        self._secrets = dict(secrets) | {
            each["metadata"]["name"]: {
                key: base64.b64decode(text).decode() for key, text in each["data"].items()
            }
            for each in release.of_kind("Secret")
        }
        self._running: dict[str, subprocess.Popen[bytes]] = {}
        self._free_port = cache(lambda *_: self._reserve_port())

    def start(self, name: str) -> None:
        pod = self._release.pods[name]
        assert "command" not in container(pod)  # the image's is roadcast, under tini
        self._mount(name)
        given = self.variables(name)
        arguments = [
            self._local(name, re.sub(r"\$\((\w+)\)", lambda found: given[found[1]], each))
            for each in container(pod)["args"]
        ]
        # Without NUMBA_CACHE_DIR the other tests' compiled kernels are used, which saves a minute.
        del given["NUMBA_CACHE_DIR"]
        inherited = {key: os.environ[key] for key in ("PATH", "LANG", "LD_LIBRARY_PATH") if key in os.environ}
        with (self._folder / f"{name}.log").open("wb") as log:
            process = subprocess.Popen(
                [*PROGRAM, *arguments], env=inherited | given, cwd=self._folder / name, stdout=log, stderr=log
            )
        self._cleanup.callback(process.wait)
        self._cleanup.callback(process.kill)
        self._running[name] = process

    def run(self, name: str) -> None:
        self.start(name)
        self.finish(name)

    def finish(self, name: str) -> None:
        assert self._running.pop(name).wait(_PATIENCE_S) == 0, self.log(name)

    def stop(self, name: str) -> None:
        self._running[name].terminate()
        self.finish(name)

    def log(self, name: str) -> str:
        return (self._folder / f"{name}.log").read_text(encoding="utf-8")

    def wait_for(self, name: str, condition: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _PATIENCE_S
        while not condition():
            assert self._running[name].poll() is None, self.log(name)
            assert time.monotonic() < deadline, self.log(name)
            time.sleep(0.1)

    def probe(self, name: str, probe: str) -> bool:
        asked = container(self._release.pods[name])[probe]["httpGet"]
        try:
            return self.get(name, asked["port"], asked["path"])[0] == 200
        except ConnectionError:
            return False

    def get(self, name: str, port_name: str, path: str) -> tuple[int, str]:
        with ExitStack() as stack:
            connection = HTTPConnection(LOOPBACK, self.port(name, port_name), timeout=_PATIENCE_S)
            stack.callback(connection.close)
            connection.request("GET", path)
            answer = connection.getresponse()
            return answer.status, answer.read().decode()

    def port(self, name: str, port_name: str) -> int:
        (number,) = (n for n, called in self._ports(name).items() if called == port_name)
        return self._free_port(name, number)

    def variables(self, name: str) -> dict[str, str]:
        spec, found = container(self._release.pods[name]), {}
        for source in spec.get("envFrom", []):
            found |= self._secrets[source["secretRef"]["name"]]
        for each in spec["env"]:
            source = each.get("valueFrom", {})
            if secret := source.get("secretKeyRef"):
                found[each["name"]] = self._secrets[secret["name"]][secret["key"]]
            elif field := source.get("fieldRef"):
                found[each["name"]] = self._field(name, field["fieldPath"])
            else:
                found[each["name"]] = self._local(name, each["value"])
        return found

    def _field(self, name: str, path: str) -> str:
        annotations = self._release.pods[name]["metadata"].get("annotations", {})
        fields = {f"metadata.annotations['{key}']": text for key, text in annotations.items()}
        return (fields | {"metadata.name": f"{name}-0", "status.podIP": LOOPBACK})[path]

    def _local(self, name: str, text: str) -> str:
        if text in self._ports(name):
            return str(self._free_port(name, text))
        if text.startswith("/"):
            return f"{self._folder / name}{text}"
        for service in self._release.of_kind("Service"):
            host, (port,) = service["metadata"]["name"], service["spec"]["ports"]
            behind = self.port(service["spec"]["selector"]["app.kubernetes.io/component"], port["targetPort"])
            text = text.replace(f"//{host}:{port['port']}", f"//{LOOPBACK}:{behind}")
        assert "://" not in text or text.startswith("s3://") or f"//{LOOPBACK}:" in text, text
        return text.replace("0.0.0.0", LOOPBACK)

    def _ports(self, name: str) -> dict[str, str]:
        return {
            str(p["containerPort"]): p["name"] for p in container(self._release.pods[name]).get("ports", [])
        }

    def _reserve_port(self) -> int:
        """Bound but not listening: a server can still take it, and no outgoing connection will."""
        holder = self._cleanup.enter_context(socket.socket())
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind((LOOPBACK, 0))
        return holder.getsockname()[1]

    def _mount(self, name: str) -> None:
        pod = self._release.pods[name]
        volumes = {volume["name"]: volume for volume in pod["spec"]["volumes"]}
        for mount in container(pod)["volumeMounts"]:
            volume, folder = volumes[mount["name"]], Path(self._local(name, mount["mountPath"]))
            folder.mkdir(parents=True, exist_ok=True)
            files = dict(self._secrets[volume["secret"]["secretName"]]) if "secret" in volume else {}
            for item in volume.get("downwardAPI", {}).get("items", []):
                files[item["path"]] = self._field(name, item["fieldRef"]["fieldPath"])
            for file, text in files.items():
                (folder / file).write_text(text, encoding="utf-8")
