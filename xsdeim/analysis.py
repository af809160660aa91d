"""The result of `Model.analyse`: the field, its uncertainty and the next state, from one pass."""

from functools import cached_property
from typing import Any

import xarray as xr

from xsdeim.display.formatting import summarise_analysis
from xsdeim.estimating.results.calls import AnyResults
from xsdeim.estimating.results.chances import answer, ask_probability, ask_quantiles
from xsdeim.numerics.marginals.censored import Censored
from xsdeim.storage.analyses import write_analysis


class Analysis:
    """All that some observations say about the field. Made by `Model.analyse`.

    The inputs have been read and checked. Each result is computed when it is asked for, and shares
    its work with the others. Results are labelled like the training data, on the readings' times in
    ascending order.

    Examples
    --------
    >>> import xsdeim
    >>> field = xsdeim.systems.lorenz96(410)
    >>> model = field[:400].sdeim.fit(20, 10)
    >>> analysis = model.analyse(model.observe(field[400:]), state=model.warm_state)
    >>> analysis.mean.shape, analysis.standard_error.shape
    ((10, 40), (10, 40))
    """

    def __init__(self, results: AnyResults) -> None:
        self._results = results

    def __repr__(self) -> str:
        return summarise_analysis(self._results).text()

    def _repr_html_(self) -> str:
        return summarise_analysis(self._results).html()

    @cached_property
    def mean(self) -> Any:
        """The estimate of the field, as a DataArray or Dataset."""
        # A copy, so that changing it in place leaves the other results as they are.
        return self._results.field().copy()

    @cached_property
    def standard_error(self) -> Any:
        """The expected size of the `mean`'s error in every cell and step, in the field's units."""
        return self._results.standard_error().copy()

    @cached_property
    def state(self) -> xr.Dataset:
        """The state for the next call. It is the causal one, also with ``causal=False``.

        It can be stored with ``to_netcdf`` or ``to_zarr``.
        """
        return self._results.state()

    def quantile(self, q: Any) -> Any:
        """The values that the field stays below with some chances.

        They are those of endless draws by `sample`, and come from a formula.

        Parameters
        ----------
        q : float or sequence of float
            The chances, between 0 and 1.

        Returns
        -------
        DataArray or Dataset
            Like the `mean`, with a leading ``quantile`` dimension if ``q`` is a sequence.
        """
        return answer(self._results, Censored.quantile, ask_quantiles(self._results.grid, q))

    def probability(self, *, above: Any = None, below: Any = None) -> Any:
        """The chance that the field is above a value, below one, or between two.

        It is the share of endless draws by `sample`, and comes from a formula.

        Parameters
        ----------
        above, below : float, sequence of float, DataArray or dict, optional
            In the field's units, unless they state their own. The value itself does not count, so
            ``above=0`` is the chance of any rain. A DataArray may vary by place or time. For a
            Dataset, a dict by variable, and the result has those that it names.

        Returns
        -------
        DataArray or Dataset
            Like the `mean`, with a leading ``threshold`` dimension for a sequence.
        """
        question = ask_probability(self._results.grid, above, below)
        return answer(self._results, Censored.probability, question)

    def sample(self, n_samples: int = 100, *, seed: int = 0) -> Any:
        """Fields that the observations allow, to give any index an error bar.

        They scatter about the `mean` by the `standard_error`. Their errors are coherent in space,
        and in time within one analysis.

        Parameters
        ----------
        n_samples : int, default 100
            How many fields to draw for each step.
        seed : int, default 0
            The same seed gives the same samples, whatever the chunks, and other errors at other
            times.

        Returns
        -------
        DataArray or Dataset
            Like the `mean`, with a leading ``sample`` dimension.
        """
        return self._results.samples(n_samples, seed)

    def to_zarr(self, store: Any, *, state: xr.Dataset | None = None) -> None:
        """Add the `mean` and its `standard_error` to a store of analyses, by their time labels.

        Steps that the store has are replaced, and all others stay. New stations extend it. The
        change happens all at once or not at all, so the store can be read at any moment. A second
        writer waits for a folder, and is refused by a repository.

        Parameters
        ----------
        store : path or icechunk.Repository
            It gets the variables ``field`` and ``error``, or for a Dataset each variable and its
            name with ``_error``. A repository gets a commit on its branch "main".
        state : Dataset, optional
            What `open_state` is to give for the next run. By default this analysis's `state`. One
            that is older than the store's is refused.
        """
        mean, error, grid = self.mean, self.standard_error, self._results.grid
        if isinstance(mean, xr.Dataset):
            results = mean.assign({f"{own.name}_error": error[own.name] for own in grid.fields})
        else:
            results = xr.Dataset({"field": mean, "error": error})
        write_analysis(store, results, grid.time_dim, self.state if state is None else state)
