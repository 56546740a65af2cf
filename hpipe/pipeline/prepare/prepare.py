"""`prepare`: from a user's source to a store, one block at a time."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from hpipe import __version__
from hpipe.arrays import Floats
from hpipe.errors import DataError, StoreError
from hpipe.model.model import Model
from hpipe.pipeline.blocks import Stream
from hpipe.pipeline.keys import digest_of, labels_key
from hpipe.pipeline.observations import Observations
from hpipe.pipeline.prepare import version1
from hpipe.pipeline.prepare.build import build_parts
from hpipe.pipeline.prepare.census import Census, check_kinds, groups_of
from hpipe.pipeline.prepare.describing import counted, header_for, naming_of
from hpipe.pipeline.prepare.learning import learn_shape
from hpipe.pipeline.prepare.sampling import take_sample
from hpipe.pipeline.prepare.scales import Scales
from hpipe.pipeline.reuse import read_paths
from hpipe.pipeline.warming import AHEAD_SITES, compile_ahead
from hpipe.readers.coordinates import is_time
from hpipe.readers.sentinels import codes_of
from hpipe.readers.sites import Sites
from hpipe.readers.sources import read_sources
from hpipe.store.manifest import Header, Manifest, header_from
from hpipe.store.overlap import check_apart
from hpipe.store.place import Place
from hpipe.store.scratch import Scratch, Spoilt
from hpipe.store.store import (
    Store,
    existing,
    finish,
    left_behind,
    locked,
    new_generation,
    open_store,
    tidied,
    write_labels,
)
from hpipe.tree import methods


def prepare(
    source: Any,
    store: str | os.PathLike[str] | None = None,
    *,
    value: Any = None,
    coords: str | Sequence[str] | None = None,
    geometry: str | None = None,
    crs: Any = None,
    replicates: str | None = None,
    covariates: Any = (),
    error: Any = None,
    missing: float | Sequence[float] | None = None,
    anomalies: bool = False,
    method: str | methods.Method = "auto",
    select: Mapping[str, Any] | None = None,
    scales: Scales | None = None,
    trials: Any = None,
    exposure: Any = None,
    variable: str | None = None,
    instrument: str | None = None,
    footprint: Any = None,
    overwrite: bool = False,
) -> Observations:
    """Read observations, plan their tree, and write both to a store.

    source: a DataArray, Dataset, DataFrame or path, or (X, y) with X (n, d) and y (n,) or
        (n, replicates). Or a dict of several, which are instruments that see one field. Each
        option that reads a source may then be a dict too, by the same names.
    store: a path or fsspec URL. Left out, the store is temporary. A store that already holds
        the same data and plan is reused; one that holds others needs `overwrite=True`.
        One that was left unfinished is taken up where it stopped.
    value, coords: names in the source, found by CF attributes and usual spellings if left out.
        A list as the value names several variables.
    geometry: "sphere" (the default for longitude and latitude) or "plane".
    crs: the reference system of coordinates that state none, as anything that pyproj reads.
    replicates: the dimension of independent realisations.
    covariates: regressors for the mean, as names or as an array (n, q). Text and categorical
        ones give each class its own mean.
    error: each observation's standard deviation on top of the nugget, as a name or numbers.
    missing: values that mean no data, beside NaN. An undeclared code such as -9999 is an
        error, unless NaN is among these.
    anomalies: whether to remove each site's mean over the replicates.
    method: "auto", "fast", "balanced", "precise", "exact", "chen-stein", or a method object.
    select: one label for each further dimension, such as {"level": 500}.
    scales: the shape to plan the tree for, in place of the one that is learnt from the values:
        rough correlation ranges by axis or in the axes' order, or a model. Only ratios matter.
        On the sphere, space is in km.
    trials, exposure: for a binomial family the number of trials, and for one with a log link what
        multiplies the mean, such as a time or an area. Each is a name or numbers, or else 1.
    variable, instrument: the column that names each row's. With several sources, variable="source"
        makes each one a variable.
    footprint: the diameter of the disc that an observation averages over, in the units of space or
        in km on the sphere: a number, a name, or "cell" for a disc of the cell's area.
    """
    methods.check_method(method)
    place = Place(store)
    if not place.temporary:
        check_apart(place, read_paths(source))
    mark, codes = existing(place), codes_of(missing)
    sites = read_sources(
        source,
        value=value,
        coords=coords,
        geometry=geometry,
        crs=crs,
        replicates=replicates,
        covariates=covariates,
        error=error,
        missing=codes,
        selection=select,
        trials=trials,
        exposure=exposure,
        variable=variable,
        instrument=instrument,
        footprint=footprint,
    )
    _check_replicates(sites, bool(anomalies))
    if mark and mark["version"] == 1 and not overwrite:
        sites = version1.with_stored_rounding(sites, open_store(place))
    if sites.size > AHEAD_SITES:
        compile_ahead()
    sites, stream, census = counted(sites, codes, bool(anomalies))
    chosen = methods.resolve(method, census.n_sites, sites.geometry.dimensions, sites.n_replicates)
    check_kinds(sites.geometry.kinds, chosen, census)
    (sample,) = left_behind(place, _sample_name(census)) or [take_sample(stream, census)]
    header = header_for(sites, census, sample, scales, codes)
    job = _Job(sites, stream, census, sample, header, chosen, bool(anomalies))

    if mark and mark.get("fingerprint") == job.fingerprint and not overwrite:
        there = open_store(place)  # with no lock, so that it may be read-only
        if there.manifest.fingerprint == job.fingerprint:
            return Observations(tidied(there))
    with locked(place) as check:
        if (mark := existing(place)) and not overwrite:
            if mark.get("fingerprint") == job.fingerprint:
                return Observations(open_store(place))
            if mark["version"] == 1 and crs is None and not isinstance(scales, Model):
                usual = version1.usual_scales(sites.geometry, sample)
                used, old = usual if scales is None else header.scales, open_store(place)
                if version1.holds(old, sites, census, used, method, job.anomalies):
                    header = dataclasses.replace(header, scales=used, planning=None)
                    manifest = dataclasses.replace(old.manifest, header=header)
                    return Observations(Store(place, manifest))
            raise StoreError(
                f"The store {place} already exists, with other data or options. Choose another "
                "path, or replace it with overwrite=True (--overwrite)."
            )
        learns = scales is None and isinstance(chosen, methods.Separators)
        with contextlib.suppress(Spoilt):  # what an earlier run left is damaged, and is now gone
            return Observations(job.write(place, learns, check))
        return Observations(job.write(place, learns, check))


def _check_replicates(sites: Sites, anomalies: bool) -> None:
    if anomalies and sites.n_replicates < 2:
        raise DataError(
            "Anomalies need at least two replicates. Name their dimension with replicates."
        )
    if sites.n_replicates > methods.MOST_REPLICATES:
        raise DataError(
            f"There are {sites.n_replicates:,} replicates, and a store takes "
            f"{methods.MOST_REPLICATES:,}. Prepare them in several stores, whose log-likelihoods "
            "add up."
        )


def _sample_name(census: Census) -> str:
    return f"sample-{digest_of(census.digest, census.n_sites, __version__)}"


@dataclasses.dataclass(frozen=True)
class _Job:
    """A source that has been counted and sampled, and the options that its store is to have."""

    sites: Sites
    stream: Stream
    census: Census
    sample: Floats
    header: Header
    method: methods.Method
    anomalies: bool

    @functools.cached_property
    def fingerprint(self) -> str:
        """A digest of the data and the options. The labels also place the gaps."""
        sites, census, header = self.sites, self.census, self.header
        has_error = sites.error is not None
        data = (census.digest, census.n_sites, has_error, naming_of(sites), self.anomalies)
        options = (header.geometry, header.terms, header.missing, header.scales, header.planning)
        tagging = [(header.tags, header.geometry.kinds)] if header.tags else []
        text = repr((data, (*options, *tagging)))
        return digest_of(text, methods.to_table(self.method), labels_key(sites))

    def write(self, place: Place, learns: bool, check_lock: Callable[[], object]) -> Store:
        """Write a new generation, or finish the one that an earlier run began."""
        sites, census = self.sites, self.census
        with new_generation(place, digest_of(self.fingerprint, __version__)) as scratch:
            scratch.put(_sample_name(census), self.sample)
            header = self._with_shape(scratch) if learns else self.header
            dates = [str(name) for name, one in sites.labels.variables.items() if is_time(one)]
            write_labels(place, scratch.generation, sites.labels, dates)
            manifest = Manifest(
                naming=naming_of(sites),
                fingerprint=self.fingerprint,
                n_replicates=sites.n_replicates,
                groups=groups_of(census),
                has_error=sites.error is not None,
                anomalies=self.anomalies,
                **build_parts(scratch, header, self.method, census, self.sample, self.stream),
            )
            check_lock()
            return finish(place, manifest)

    def _with_shape(self, scratch: Scratch) -> Header:
        """Return the header with the shape that the values show, to this run or to the last."""
        if "shape" in scratch.names():
            learnt = header_from(scratch.get("shape")[0]).planning
            return dataclasses.replace(self.header, planning=learnt)
        learnt = learn_shape(self.header, self.stream, self.census, self.sample)
        header = dataclasses.replace(self.header, planning=learnt)
        scratch.put("shape", facts=dataclasses.asdict(header))
        return header
