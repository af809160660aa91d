"""From labelled data to the contents of a basis."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xsdeim.contents.basis import BasisContents
from xsdeim.contents.record import TrainingRecord
from xsdeim.fitting.masked import on_whole_mask
from xsdeim.labels.grid.decoding.fields import describe
from xsdeim.labels.grid.weights import cell_weights, check_weights
from xsdeim.labels.time.clock import Clock
from xsdeim.numerics.checks import check_count
from xsdeim.numerics.gaussian_process.network.neighbourhoods import MOST_IN_ONE_PATCH
from xsdeim.numerics.memory import check_pod_memory
from xsdeim.numerics.pod import routes
from xsdeim.numerics.pod.modes import Modes
from xsdeim.numerics.pod.one_read import Gathered, Wanted
from xsdeim.numerics.pod.result import PodRequest

# The most modes to keep if their number is left open. More rarely help, and slow every pass.
AUTOMATIC_MODES = 100
# Many sensors raise that number, while the modes stay within this many values: 380 MB in float32.
_MOST_RAISED_VALUES = 2**26.5


@dataclass(frozen=True)
class PodPlan:
    """A POD whose arguments have been checked, and which has read nothing yet.

    If it is told where the field ``exists``, the basis has all those cells.
    """

    training: TrainingRecord
    request: PodRequest
    weights: Any
    exists: np.ndarray | None = None

    @property
    def n_modes(self) -> int:
        return self.request.n_modes

    @classmethod
    def of(
        cls,
        training: TrainingRecord,
        n_modes: int | None,
        *,
        weights: Any,
        seed: int,
        power_steps: int | None = None,
        oversampling: int = 13,
    ) -> "PodPlan":
        grid = training.grid
        check_weights(grid, weights)
        n_steps, n_cells = training.n_steps, int(grid.starts[-1])
        if n_steps < 2:
            raise ValueError(
                "The field has too few snapshots: POD needs at least 2, and it has 1. To fill the "
                "gaps of one image, use fit(n_sensors=0, mask=)."
            )
        max_rank = min(n_steps - 1, n_cells)
        request = PodRequest(
            min(AUTOMATIC_MODES, max_rank) if n_modes is None else check_count("n_modes", n_modes),
            tuple(describe(field.name) for field in grid.fields),
            n_modes is None,
            None if power_steps is None else check_count("power_steps", power_steps),
            check_count("oversampling", oversampling, minimum=0),
            check_count("seed", seed, minimum=0),
        )
        # The plan may run after the caller has changed the weights.
        plan = cls(training, request, copy.deepcopy(weights))
        # Small data in memory is decomposed at once, which tells its true rank.
        if plan.n_modes > max_rank and (
            training.record.is_lazy or n_steps * n_cells > routes.EXACT_VALUES
        ):
            raise ValueError(
                f"n_modes={n_modes} is more than the data supports: {n_steps} snapshots of "
                f"{n_cells} cells have at most {max_rank} modes. Ask for fewer."
            )
        return plan._checked_for_memory()

    def for_sensors(self, n_sensors: int) -> "PodPlan":
        """If the number of modes is open, allow up to twice the sensors, as memory permits."""
        if not self.request.at_most:
            return self
        n_cells = int(self.training.grid.starts[-1])
        useful = n_sensors // 2 if n_sensors > MOST_IN_ONE_PATCH else 2 * n_sensors
        affordable = int(_MOST_RAISED_VALUES / n_cells)
        n_modes = max(self.n_modes, min(useful, affordable, self.training.n_steps - 1, n_cells))
        return replace(
            self, request=replace(self.request, n_modes=n_modes, n_sensors=n_sensors)
        )._checked_for_memory()

    def _checked_for_memory(self) -> "PodPlan":
        training = self.training
        shape = training.n_steps, int(training.grid.starts[-1])
        width = min(self.n_modes + self.request.oversampling, *shape)
        itemsize = max(field.dtype.itemsize for field in training.grid.fields)
        check_pod_memory(self.n_modes, width, shape, itemsize, training.record.is_lazy)
        return self

    def run(self) -> BasisContents:
        return self.run_gathering(None)[0]

    def run_gathering(self, wanted: Wanted | None) -> tuple[BasisContents, Gathered | None]:
        """The basis, and the series at any ``wanted`` cells if the same read could gather them."""
        training, grid = self.training, self.training.grid.loaded()
        request = replace(self.request, fills_cells=self.exists is not None)
        if not request.weights.size:
            request = replace(request, weights=cell_weights(grid, self.weights))
        pod, stacks, gathered = routes.decompose(training.snapshots(self.n_modes), request, wanted)
        present, modes = training.by_member(pod.present), Modes(stacks)
        schedule = Clock.fit(training.times, present).training_schedule(training.times, present)
        chunks = training.output_chunks(len(modes))
        basis = BasisContents(grid, pod, modes, schedule, chunks, training.transforms)
        return basis if self.exists is None else on_whole_mask(basis, self.exists), gathered
