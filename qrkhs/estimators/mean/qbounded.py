"""Mean estimation by reading all coordinates off one phase state."""

from torch import Tensor

from qrkhs._core.errors import choice
from qrkhs.estimators.base import Estimator, Target
from qrkhs.estimators.depth_limited.phase_readout import ShallowMean, planner
from qrkhs.estimators.devices import outcomes as laws
from qrkhs.estimators.devices.base import Device
from qrkhs.estimators.devices.hardware import Hardware, hardware_of, refuse, spares
from qrkhs.estimators.mean.phase_readout import Readout, best_centre, queries_to_read, read_mean


class QBounded(Estimator):
    """The bounded multivariate estimator of Cornelissen, Hamoudi and Jerbi.

    A grid of directions x takes the phase tα⟨x, E[X]⟩, and an inverse Fourier transform reads
    E[X] in cells of width 2π/(tα). The estimate is the coordinate-wise median of a few runs.

    It errs by about (the range of X)/queries, however rare the large values are. At budgets where
    that exceeds the mean itself, clipping to the range biases it: see `QAmplified` for those.

    Where the computer cannot run circuits that deep, it runs many shallower ones: a few to locate
    the mean, and the rest to count two neighbouring outcomes. The error then falls as 1/√queries.

    Args:
        backend: "emulator", or "statevector" for real circuits on a small oracle.
        max_depth: the most oracle calls in one circuit; see `Hardware`.
        noise: the chance that one oracle call depolarises the state.
    """

    def least_queries(self, dim: int, delta: float = 0.05) -> int:
        """The cost of all the runs that `dim` and `delta` call for, at the weakest phase."""
        readout = self._readout(dim, delta)
        return least_on(self._hardware, readout, dim, delta, type(self).__name__)

    def run(self, device: Device, target: Target) -> Tensor:
        """Means [trials, d] from phase states on `device`, as strong as `target` asks."""
        centre = best_centre(device.bounds).expand(device.trials, -1)
        readout, hardware = self._readout_for(device.dim, target), hardware_of(device)

        def is_spared(hardware: Hardware) -> bool:
            if target.epsilon is None:
                return readout.suits(hardware, target.queries or 0, target.delta)
            queries = queries_to_read(device.bounds, readout, centre[0], target.epsilon)
            return spares(hardware, queries / readout.runs, queries, target.delta)

        if hardware.ideal or is_spared(hardware):
            return centre + read_mean(device, readout, centre, target.queries, target.epsilon)
        mean = ShallowMean(device, self._readout(device.dim, target.delta), target.delta, centre)
        return centre + mean.meet(target, type(self).__name__, is_spared)

    def _readout(self, dim: int, delta: float) -> Readout:
        return Readout.uniform(dim, delta)

    def _readout_for(self, dim: int, target: Target) -> Readout:
        return self._readout(dim, target.delta)


class QWindowed(QBounded):
    """QBounded with a window on the grid, whose tails are so light that one run will do.

    It goes beyond the paper.

    Args:
        backend: "emulator", or "statevector" for real circuits on a small oracle.
        window: "kaiser" has the narrowest interval for d and δ, but its rare misses are large.
            "sine" has the least mean-square error: π‖X‖₁/queries in each coordinate, unbiased.
        max_depth: the most oracle calls in one circuit; see `Hardware`.
        noise: the chance that one oracle call depolarises the state.
    """

    _sine_window = False

    def __init__(
        self,
        backend: str = "emulator",
        window: str = "kaiser",
        *,
        max_depth: int | None = None,
        noise: float | None = 0.0,
    ) -> None:
        super().__init__(backend, max_depth=max_depth, noise=noise)
        self._sine_window = choice("window", window, ("kaiser", laws.SINE)) == laws.SINE

    def _readout(self, dim: int, delta: float) -> Readout:
        return (Readout.sine if self._sine_window else Readout.kaiser)(dim, delta)

    def _readout_for(self, dim: int, target: Target) -> Readout:
        if self._sine_window:
            return Readout.sine(dim, target.delta, target.queries)
        return self._readout(dim, target.delta)


def least_on(hardware: Hardware, readout: Readout, dim: int, delta: float, name: str) -> int:
    """The least budget of `readout` on `hardware`, which is refused to `name` if there is none."""

    def least(hardware: Hardware) -> int | None:
        return planner(hardware, readout, dim, delta).least_queries()

    if hardware.ideal:
        return readout.least_queries()
    found = least(hardware)
    if found is None:
        refuse(f"{name} cannot run", hardware, lambda other: least(other) is not None)
    return max(found, readout.least_queries())
