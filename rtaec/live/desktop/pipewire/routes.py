"""Which of PipeWire's ports are to be linked, for a virtual microphone, for system audio, or for both."""

from rtaec.live.desktop.choice import Choice
from rtaec.live.desktop.pipewire.graph import Graph, Link, Node
from rtaec.live.desktop.setup import SINK, SOURCE, STEREO, Setup, choose_tap, refuse_loops, refuse_own_voice
from rtaec.live.jack import CLIENT
from rtaec.support.samples import pick_channels

OWN = (SINK, SOURCE, CLIENT)


def _spread(outputs: list[int], inputs: list[int]) -> set[Link]:
    """Channel by channel. Mono goes to both sides, and channels for which there is no input are mixed in."""
    count = max(len(outputs), min(STEREO, len(inputs))) if outputs and inputs else 0
    return {(outputs[n % len(outputs)], inputs[n % len(inputs)]) for n in range(count)}


def _named(ports: dict[str, int], prefix: str = "") -> list[int]:
    return [port for name, port in ports.items() if name.startswith(prefix)]


class Routes:
    def __init__(self, graph: Graph, setup: Setup) -> None:
        self._setup, self.mic = setup, Choice(graph, setup.mic, "source", OWN)
        self.picked = pick_channels(setup.mic_channels or [1], len(self.mic.first.outputs), self.mic.first.name)
        self.tap = choose_tap(graph, setup, OWN) if setup.system_audio else None
        self._speaker: Choice[Node] | None = None  # unless it is the tap
        if self.tap is None or (self.tap.role == "source" and setup.played):
            self._speaker = Choice(graph, setup.speaker, "sink", OWN)
        if self.tap is not None and self.tap.role == "source":
            refuse_own_voice(self.mic.first.name, self.tap.first.name)
            self.mic.excluded.add(self.tap.first.name)
        self._cable = None if setup.send_to is None else Choice(graph, setup.send_to, "sink", OWN, "output")
        if self._cable is not None and self.tap is not None:
            fed = graph.fed_by(self._cable.first.name)
            loudspeaker = graph.default("sink") if self.tap.role == "source" else None
            refuse_loops(self._cable.first.name, fed, self.mic.first.name, self.tap.first.name, loudspeaker)
            self.mic.excluded |= fed
            self.tap.excluded |= fed

    @property
    def speaker(self) -> Choice[Node]:
        choice = self._speaker or self.tap
        assert choice is not None
        return choice

    def links(self, graph: Graph, client: Node, player: Node | None) -> set[Link] | None:
        """None if the virtual devices have gone."""
        sink, source = graph.named(SINK), graph.named(SOURCE)
        if (self._setup.virtual and source is None) or (self.tap is None and sink is None):
            return None
        clean, far_end = _named(client.outputs), _named(client.inputs, "far_end")
        played = _named(player.outputs) if player else []
        links = _spread(clean, _named(source.inputs)) if source and self._setup.virtual else set()
        if self.tap is None and sink is not None:
            links |= _spread(played, _named(sink.inputs)) | _spread(_named(sink.monitors), far_end)
            played = _named(sink.monitors)
        elif self.tap is not None and (tap := self.tap.update(graph)):
            is_output = self.tap.role == "sink"
            links |= _spread(_named(tap.monitors if is_output else tap.outputs), far_end)
            links |= _spread(played if is_output else [], _named(tap.inputs))
        if self._speaker is not None and (speaker := self._speaker.update(graph)):
            links |= _spread(played, _named(speaker.inputs))
        if self._cable is not None and (cable := self._cable.update(graph)):
            links |= _spread(clean, _named(cable.inputs))
        if mic := self.mic.update(graph):
            ports = _named(mic.outputs)  # another microphone may have fewer channels than the first
            links |= {(ports[min(c, len(ports) - 1)], client.inputs[f"mic_{n}"]) for n, c in enumerate(self.picked, 1)}
        return links
