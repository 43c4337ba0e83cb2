"""A window that follows on another: its frame, its units, and the network that it takes over."""

from dataclasses import replace

from hjdc.fitting.data import Slice
from hjdc.fitting.scaling import Units, choose_units
from hjdc.fitting.sparse import local_frame, local_units, refitted
from hjdc.fitting.warm_start import continued_network, rescaled, standing_frame
from hjdc.model.circles import Circles
from hjdc.model.networks.local import LocalArchitecture
from hjdc.model.window import Frame, Window
from hjdc.solving.plan import Plan


def local_window(
    plan: Plan, slices: list[Slice], k: int, last: Window | None = None
) -> tuple[Window, Units]:
    shape = plan.network
    assert isinstance(shape, LocalArchitecture)
    frame = local_frame(shape, slices, plan.edges[k], plan.edges[k + 1], last)
    if last and last.stretch is not None:
        network = continued_network(last, frame, last.stretch, last.scale)
        window = Window(frame, network, last.scale, last.stretch)
    else:
        window = Window(frame, plan.new_network(slices[0][1].x.shape[1], k), 0.0, None)
    window.frame = refitted(window, shape, slices, plan.quadratic)
    units = local_units(window.frame, shape, slices)
    if last:
        return rescaled(window, units.stretch, units.scale), units
    return replace(window, scale=units.scale, stretch=units.stretch), units


def next_window(
    plan: Plan,
    own: Slice,
    k: int,
    last: Window | None,
    circles: Circles,
    floor: float,
    sharpening: float = 1.0,
) -> tuple[Window, Units]:
    """Window k of a march. `floor` is as in `choose_units`, and `sharpening` stretches further."""
    if isinstance(plan.network, LocalArchitecture):
        return local_window(plan, [own], k, last)
    (t, data), (start, end) = own, plan.edges[k : k + 2]
    network = plan.new_network(data.x.shape[1], 0) if plan.is_exact or not last else None
    if last and network:  # u is quadratic, so the frame takes up what the last network held
        last = replace(last, scale=0.0)
    frame = standing_frame(data, t, start, end, last, plan.quadratic, circles)
    units = units_in(plan, frame, [own], floor, sharpening)
    if network is None:
        assert last is not None and units.stretch is not None
        network = continued_network(last, frame, units.stretch, units.scale)
    return Window(frame, network, units.scale, units.stretch), units


def units_in(
    plan: Plan,
    frame: Frame,
    slices: list[Slice],
    floor: float,
    sharpening: float = 1.0,
    steers: bool = False,
) -> Units:
    """For a network of the plan's kind."""
    if isinstance(plan.network, LocalArchitecture):
        return local_units(frame, plan.network, slices)
    units = choose_units(frame, slices, True, not steers, floor, steers)
    assert units.stretch is not None
    return replace(units, stretch=sharpening * units.stretch)
