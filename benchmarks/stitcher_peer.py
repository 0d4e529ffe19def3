"""Registers and fuses the fields of a TileConfiguration.txt with multiview-stitcher's defaults, for combining.py."""

import json
import re
import sys
from pathlib import Path

import numpy as np
import tifffile
from multiview_stitcher import fusion, msi_utils, registration
from multiview_stitcher import spatial_image_utils as spatial

if __name__ == "__main__":
    path, unit = Path(sys.argv[1]), {"y": 1.0, "x": 1.0}
    tiles = [(name, float(y), float(x)) for name, x, y in re.findall(r"(.*); ; \((.*), (.*)\)", path.read_text())]
    fields = [
        msi_utils.get_msim_from_sim(
            spatial.get_sim_from_array(
                tifffile.imread(path.with_name(name)),
                dims=["y", "x"],
                scale=unit,
                translation={"y": y, "x": x},
                transform_key="stage",
            ),
            scale_factors=[],
        )
        for name, y, x in tiles
    ]
    found = registration.register(fields, reg_channel_index=0, transform_key="stage", new_transform_key="found")
    shifts = np.array([np.asarray(own).squeeze()[:2, 2] for own in found])
    places = np.array([own[1:] for own in tiles]) + shifts
    # On the first field's own pixels, as pisdask's result is.
    grid = {"origin": dict(zip("yx", places[0], strict=True)), "spacing": unit, "shape": {"y": 1892, "x": 1892}}
    images = [msi_utils.get_sim_from_msim(own) for own in fields]
    fused = fusion.fuse(images, transform_key="found", output_stack_properties=grid)
    np.save(path.with_name("fused.npy"), np.asarray(fused.data).squeeze().astype(np.float32))
    path.with_name("places.json").write_text(json.dumps(places.tolist()))
