"""OME-Zarr plates for the tests, written and judged without pisdask."""

import ome_zarr_models.v04.hcs
import ome_zarr_models.v05.hcs
import zarr

ABOUT = {"name": "screen 7", "acquisitions": [{"id": 3, "name": "day 1", "starttime": 1700000000}]}


def write_plate(path, fields, version="0.5", labels=None):
    """`fields` has an array of y and x, or of c, y and x, for each ROW/COLUMN/FIELD."""

    def described(**content):
        return {"ome": {"version": version, **content}} if version == "0.5" else content

    rows, columns = ["A", "B", "C"], ["1", "2", "10"]
    wells = dict.fromkeys(name.rpartition("/")[0] for name in fields)
    plate = ABOUT | {
        "version": version,
        "rows": [{"name": name} for name in rows],
        "columns": [{"name": name} for name in columns],
        "wells": [{"path": w, "rowIndex": rows.index(w[0]), "columnIndex": columns.index(w[2:])} for w in wells],
    }
    root = zarr.create_group(path, zarr_format=3 if version == "0.5" else 2, attributes=described(plate=plate))
    for well in wells:
        images = [{"path": name[len(well) + 1 :], "acquisition": 3} for name in fields if name.startswith(f"{well}/")]
        root.create_group(well, attributes=described(well={"images": images, "version": version}))
    for name, pixels in fields.items():
        axes = [{"name": "c", "type": "channel"}] + [{"name": a, "type": "space", "unit": "micrometer"} for a in "yx"]
        level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1, 0.3, 0.3][-pixels.ndim :]}]}
        content = {"multiscales": [{"name": f"view {name}", "axes": axes[-pixels.ndim :], "datasets": [level]}]}
        if labels:
            content["omero"] = {"channels": [{"label": label, "color": "00FF00"} for label in labels]}
        named = {"dimension_names": list("cyx"[-pixels.ndim :])} if version == "0.5" else {}
        root.create_group(name, attributes=described(**content)).create_array("0", data=pixels, **named)
    return path


def validated(path, version="0.5"):
    """The plate as ome-zarr-models reads it, which checks its wells and images too."""
    model = ome_zarr_models.v05.hcs.HCS if version == "0.5" else ome_zarr_models.v04.hcs.HCS
    plate = model.from_zarr(zarr.open_group(path, mode="r"))
    wells = [getattr(own, "ome_attributes", own.attributes).well for own in plate.well_groups]
    return getattr(plate, "ome_attributes", plate.attributes).plate, wells
