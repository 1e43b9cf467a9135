import numpy as np
import pytest
import rasterio
from earth_support import write_tiff
from rasterio import Affine
from rasterio.warp import transform

from pfslam_ros.core import limits
from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.geometry.earth import TangentPlane
from pfslam_ros.core.settings import make_settings
from pfslam_ros.estimation.georeference.ground_map import Grid
from pfslam_ros.io.orthophoto import GeoTiffs, geotiff_bytes
from pfslam_ros.tools.cli.arguments import build_parser

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning", "ignore:Use `@` matmul")
GRID = Grid(-40 - 30j, 1.0, (60, 80))
UTM = "EPSG:32632", Affine(0.5, 0, 423_900, 0, -0.5, 5_205_750)


def pattern(east, north):
    return 120 + 50 * np.sin(east / 6) + 40 * np.cos(north / 5 + east / 20)


def expected(grid=GRID):
    points = grid.points(*np.indices(grid.shape))
    return pattern(points.real, points.imag)


def painted(crs, latitude, longitude, pixel, turn=0):
    """400 pixels a side around that place, by PROJ alone."""
    (x,), (y,) = transform("EPSG:4326", crs, [longitude], [latitude])
    affine = Affine.translation(x, y) * Affine.rotation(turn) * Affine(pixel, 0, -200 * pixel, 0, -pixel, 200 * pixel)
    rows, columns = np.indices((400, 400)).reshape(2, -1) + 0.5
    local = f"+proj=aeqd +lat_0={latitude} +lon_0={longitude} +datum=WGS84"
    return pattern(*np.reshape(transform(crs, local, *(affine * (columns, rows))), (2, 400, 400))), crs, affine


@pytest.mark.parametrize(
    "where",
    [
        ("EPSG:32632", 47, 11.5, 0.4),
        ("EPSG:3857", -33.9, 151.2, 0.5),
        ("EPSG:4326", 60, -150, 6e-6),
        ("EPSG:2263", 40.7, -74, 1.5),  # in feet
        ("EPSG:32760", -17, 179.9999, 0.6),
        ("EPSG:2056", 46.9, 7.4, 0.6, 30),
    ],
)
def test_any_projection_is_read_onto_the_plane(where, tmp_path):
    grey, crs, affine = painted(*where)
    orthophoto = GeoTiffs(write_tiff(tmp_path / "a.tif", grey.astype("u1"), crs, affine))
    assert orthophoto.plane.distance_to(*where[1:3]) < 0.01 and 0.3 < orthophoto.resolution < 0.7
    assert np.abs(orthophoto.read(GRID) - expected()).max() < 2.5  # 0.3 m
    assert np.isnan(orthophoto.read(Grid(500j, 1.0, (8, 8)))).all()


@pytest.mark.parametrize("kind", ["rgb", "alpha", "16 bits", "reflectance", "palette", "folder"])
def test_pixels_of_any_kind_give_the_same_grey_and_no_data_is_nan(kind, tmp_path):
    grey, crs, affine = painted("EPSG:32632", 47, 9, 0.5)
    has_data, path = np.indices(grey.shape)[1] < 240, tmp_path / "a.TIF"
    if kind == "alpha":
        write_tiff(path, np.array([grey] * 3 + [255 * has_data], "u1"), crs, affine, photometric="RGB", alpha="YES")
    elif kind == "palette":
        with rasterio.open(
            write_tiff(path, ((255 - grey) * has_data).astype("u1"), crs, affine, nodata=0), "r+"
        ) as file:
            file.write_colormap(1, {k: (255 - k,) * 3 for k in range(256)})
    elif kind == "folder":
        write_tiff(path, grey[:, :180].astype("u1"), crs, affine)
        write_tiff(tmp_path / "b.tiff", grey[:, 180:240].astype("u1"), crs, affine * Affine.translation(180, 0))
    else:
        pixels = {"rgb": np.array([grey + 9, grey, grey - 9], "u1"), "16 bits": (40 * grey).astype("u2")}
        write_tiff(path, pixels.get(kind, (grey / 900).astype("f4")) * has_data, crs, affine, nodata=0)
    read = GeoTiffs(tmp_path, (47, 9, 100)).read(GRID)
    assert np.isnan(read[:, 62:]).all() and np.isfinite(read[:, :59]).all()
    ratios = (read / expected())[:, :59]
    assert 0.8 < ratios.mean() < 1.1 and ratios.std() < 0.025


def test_a_written_mosaic_reads_back_in_place(tmp_path):
    wide = Grid(-100 - 80j, 0.5, (300, 380))
    grey = np.where(wide.points(*np.indices(wide.shape)).real < -90, np.nan, expected(wide))
    (tmp_path / "m.tif").write_bytes(geotiff_bytes(grey, wide, TangentPlane(-29.4, -51.9)))
    orthophoto = GeoTiffs(tmp_path / "m.tif", (-29.4, -51.9, 50))
    assert np.abs(orthophoto.read(GRID) - expected()).max() < 2
    assert np.isnan(orthophoto.read(Grid(-97 + 0j, 1.0, (4, 4)))).all()


def test_a_vast_map_is_read_by_window_and_searched_only_near(tmp_path):
    affine = Affine(0.5, 0, 400_000, 0, -0.5, 5_230_000)
    options = {"tiled": True, "sparse_ok": True, "nodata": 0}
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 100_000, 100_000, 1, UTM[0], affine, "uint8", **options):
        pass
    orthophoto = GeoTiffs(tmp_path / "a.tif", (47, 8, 500))
    assert orthophoto.read(GRID).shape == GRID.shape and [box.area for box in orthophoto.searched] == [1e6]


@pytest.mark.parametrize(
    ("crs", "affine", "cause"),
    [
        (None, UTM[1], "has no georeference"),
        (UTM[0], Affine.identity(), "has no georeference"),
        (UTM[0], UTM[1] * Affine.scale(20), "too coarse: 10 m a pixel"),
        ("EPSG:4326", UTM[1], "not on the Earth|cannot read"),
        ('LOCAL_CS["site",UNIT["metre",1]]', UTM[1], "cannot read"),
    ],
)
def test_a_file_without_a_usable_georeference_is_refused_by_name(crs, affine, cause, tmp_path):
    write_tiff(tmp_path / "good.tif", np.ones((9, 9), "u1"), *UTM)
    write_tiff(tmp_path / "odd.tif", np.ones((9, 9), "u1"), crs, affine)
    with pytest.raises(PfslamError, match=cause) as refusal:
        GeoTiffs(tmp_path)
    assert "odd.tif" in str(refusal.value)


@pytest.mark.parametrize("limit", ["SIDE", "BLOCK_BYTES", "FILES", "RADIUS_M"])
def test_each_limit_holds(limit, tmp_path, monkeypatch):
    write_tiff(tmp_path / "a.tif", np.ones((90, 90), "u1"), *UTM)
    monkeypatch.setattr(limits, f"ORTHOPHOTO_{limit}", 0)
    with pytest.raises(PfslamError, match=rf"{tmp_path}.*(limit|at most)"):
        GeoTiffs(tmp_path)


def test_other_mistakes_are_named(tmp_path):
    with pytest.raises(PfslamError, match="holds no GeoTIFF"):
        GeoTiffs(tmp_path)
    with pytest.raises(PfslamError, match="does not exist"):
        GeoTiffs(tmp_path / "a.tif")
    whole = write_tiff(tmp_path / "a.tif", np.ones((400, 400), "u1"), *UTM).read_bytes()
    with pytest.raises(PfslamError, match=r"lies around 47\.0\d+,8\.0\d+ \(latitude first\)"):
        GeoTiffs(tmp_path, (8, 47, 500))
    for content in (b"", whole[: len(whole) // 3], b'<VRTDataset rasterXSize="9" rasterYSize="9"></VRTDataset>'):
        (tmp_path / "a.tif").write_bytes(content)
        with pytest.raises(PfslamError, match=r"cannot read .*a\.tif"):
            GeoTiffs(tmp_path).read(GRID)


@pytest.mark.parametrize("near", ["47,8", "47;8;500", "97,8,500", "47,8,0", "47,8,nan", "47,1,8,2,500"])
def test_a_malformed_near_is_refused(near):
    with pytest.raises(PfslamError, match="LAT,LON,RADIUS"):
        make_settings({"orthophoto": "a.tif", "near": near})


def test_a_southern_latitude_is_no_option():
    assert build_parser().parse_args(["run", "a", "--out", "b", "--near", "-29.4,-51.9,500"]).near == "-29.4,-51.9,500"
