"""The XDMF file with which ParaView and VisIt open the models in an HDF5 file."""

from collections.abc import Iterable
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

from parwri.io.atomic import replacing
from parwri.io.native.hdf5 import open_unlocked
from parwri.physics.grid import Grid


def _spaced(values: Iterable[float]) -> str:
    return " ".join(map(str, values))


def write_xdmf(h5_path: Path, grid: Grid, datasets: Iterable[str]) -> Path:
    """Describe `datasets` (each of grid.shape) in NAME.xdmf beside the file; return its path.

    A 2D model is a volume one node thick at y = 0, so that depth is the viewer's z in 2D too.
    """
    shape, spacing, origin = list(grid.shape), list(grid.spacing), list(grid.origin)
    if grid.ndim == 2:
        shape.insert(1, 1)
        spacing.insert(1, grid.spacing[-1])
        origin.insert(1, 0.0)
    root = Element("Xdmf", Version="2.0")
    mesh = SubElement(SubElement(root, "Domain"), "Grid", Name="model", GridType="Uniform")
    SubElement(mesh, "Topology", TopologyType="3DCoRectMesh", Dimensions=_spaced(shape))
    geometry = SubElement(mesh, "Geometry", GeometryType="ORIGIN_DXDYDZ")
    double = {"NumberType": "Float", "Precision": "8"}
    for lengths in (origin, spacing):  # XDMF lists these z first, as parwri does
        item = SubElement(geometry, "DataItem", double, Format="XML", Dimensions="3")
        item.text = _spaced(lengths)
    with open_unlocked(h5_path) as file:
        for name in (name.strip("/") for name in datasets):
            if file[name].shape != grid.shape:
                raise ValueError(f"/{name} has shape {file[name].shape}, not {grid.shape}")
            field = SubElement(mesh, "Attribute", Name=name, AttributeType="Scalar", Center="Node")
            item = SubElement(field, "DataItem", double, Format="HDF", Dimensions=_spaced(shape))
            item.set("Precision", str(file[name].dtype.itemsize))
            item.text = f"{h5_path.name}:/{name}"
    indent(root)
    path = h5_path.with_suffix(".xdmf")
    with replacing(path) as partial:
        ElementTree(root).write(partial, encoding="utf-8", xml_declaration=True)
    return path
