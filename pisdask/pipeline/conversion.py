"""Changing an image's format, in this process or on a cluster."""

from pathlib import Path

from pisdask.cluster import starting
from pisdask.errors import InputError
from pisdask.formats import saving
from pisdask.formats.file_names import file_of
from pisdask.formats.opening import open_image
from pisdask.formats.zarr.write import Manner
from pisdask.images.image import Selection
from pisdask.inputs.input_watch import InputWatch
from pisdask.inputs.region_option import parse_region
from pisdask.monitor.events import Listener, Note
from pisdask.pipeline.outputs.on_cluster import OnCluster
from pisdask.pipeline.outputs.worker_access import code_proof
from pisdask.settings.schema import Settings
from pisdask.storage.places import Location, locate


def convert_file(source: Location, output: Location, settings: Settings, listener: Listener) -> Path:
    """Any option of a cluster asks for one."""
    target = locate(output)
    image = open_image(source, Selection(settings.hdu, settings.series, settings.axes))
    (inputs := InputWatch()).add(image)
    saving.check_output(target, [file_of(source)])
    saving.check_shards(target, image, manner := Manner(settings.ome_version, settings.shard))
    saving.check_replaceable(target, settings.overwrite)
    if settings.region:
        image = image.with_plane().cropped(parse_region(settings.region, image.with_plane()))
    if not settings.cluster_flags:
        with (
            saving.drafting(image.without_record(), target, settings.overwrite) as (staged, draft, _),
            inputs.unchanged(),
        ):
            saving.write_draft(staged, draft, manner)
        return target
    if not saving.is_store(target):
        raise InputError(
            f"{settings.cluster_flags[0]} asks for a cluster, which can write only Zarr; leave it out, or use an "
            "output that ends in .zarr"
        )
    starting.check_cluster(settings)
    with (
        saving.drafting(image.without_record(), target, settings.overwrite, shared=True) as (staged, draft, guard),
        starting.connected(settings, guard) as watch,
        inputs.unchanged(),
    ):
        listener(Note("dashboard", str(watch.client.dashboard_link)))
        watch.await_workers()
        watch.vet(staged.check_visible)
        spread = OnCluster(watch, "convert", code_proof(), listener)
        saving.write_draft(staged, draft, Manner(settings.ome_version, settings.shard, spread))
    return target
