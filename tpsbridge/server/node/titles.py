"""The AE titles that hosts call, and their protocols, which follow their files."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from tpsbridge.equipment.catalogue import load_equipment
from tpsbridge.protocol.schema import Protocol
from tpsbridge.rpc.messages import plan_task
from tpsbridge.server import registry, work
from tpsbridge.server.failures import log
from tpsbridge.server.node.config import Config, read_config
from tpsbridge.server.node.earlier import Needs
from tpsbridge.storage import stamp
from tpsbridge.text.sources import is_path
from tpsbridge.v1 import planning_pb2 as api
from tpsengine.errors import InputError

Stamps = dict[Path, tuple[int, ...]]


@dataclass(frozen=True)
class Title:
    file_name: str
    task: api.PlanTask = field(default_factory=api.PlanTask)
    needs: Needs = field(default_factory=Needs)
    fault: str = ""  # why its cases wait


class Titles:
    """A protocol that is broken holds its cases back: the one before it is not what was meant."""

    def __init__(self, file: Path, data: Path) -> None:
        self._file, self._data = file, data
        self._read: Stamps = {file: stamp(file)}
        self.config = read_config(file)
        self.current = self._titles(self.config, strictly=True)
        self._seen = self._read

    def refresh(self) -> bool:
        """Whether `current` is what the files say. They are read once they stop changing."""
        seen, self._seen = self._seen, {path: stamp(path) for path in self._read}
        if self._seen == self._read or self._seen != seen:
            return self._seen == self._read
        self._read = {self._file: stamp(self._file)}
        try:
            config = read_config(self._file)
            if config.model_copy(update={"protocols": self.config.protocols}) != self.config:
                log.warning("Of the node file, only the protocols change with no restart.")
            self.config = self.config.model_copy(update={"protocols": config.protocols})
        except InputError as error:
            log.error("The node keeps its earlier titles: %s", error)
        self.current = self._titles(self.config, strictly=False)
        log.info("The node's protocols were read again: %s.", ", ".join(self.current))
        return True

    def _titles(self, config: Config, *, strictly: bool) -> dict[str, Title]:
        found = {}
        for service in config.protocols:
            path = self._file.parent / service.protocol
            try:
                found[service.ae_title] = self._title(path)
            except InputError as error:
                if strictly:
                    raise
                log.error(
                    "Cases for %s wait until its protocol is mended: %s", service.ae_title, error
                )
                found[service.ae_title] = Title(path.name, fault=f"Its protocol is broken: {error}")
        return found

    def _title(self, path: Path) -> Title:
        self._read[path] = stamp(path)
        protocol = Protocol.read(path)
        self._read |= {one: stamp(one) for one in self._equipment_files(protocol)}
        title = Title(path.name, plan_task(protocol))
        registry.resolve(title.task, self._data)
        load_equipment(protocol.particle, *work.choices(title.task))
        if keys := protocol.previous:
            return replace(title, needs=Needs(keys.needs_plan or bool(keys.plan), bool(keys.dose)))
        return title

    def _equipment_files(self, protocol: Protocol) -> Iterator[Path]:
        for key, folder in registry.FOLDERS.items():
            if is_path(name := getattr(protocol, key)):
                yield Path(name)
            else:
                yield self._data / folder
                yield from registry.registered_files(key, self._data)
