"""A flight over an orthophoto, and GeoTIFFs written apart from the package."""

from dataclasses import replace

import numpy as np
import rasterio
from rasterio.warp import transform

from pfslam_ros.tools.sim.scenarios import SCENARIOS, Leg
from support import SMALL_CAMERA

EARTH_FLIGHT = replace(
    SCENARIOS["orthophoto"],
    legs=(Leg(2), Leg(4, 14), Leg(6, 14, 90), Leg(8, 14, -60)),
    camera=SMALL_CAMERA,
    start_place=(-110.0, -110.0),
)
_ENU = "+proj=aeqd +lat_0=47 +lon_0=8 +datum=WGS84"


def east_north(latitudes, longitudes):
    """Of the simulator's origin, by PROJ."""
    east, north = transform("EPSG:4326", _ENU, np.atleast_1d(longitudes), np.atleast_1d(latitudes))
    return np.array(east) + 1j * np.array(north)


def geodetic(points):
    longitudes, latitudes = transform(_ENU, "EPSG:4326", np.atleast_1d(points).real, np.atleast_1d(points).imag)
    return np.array(latitudes), np.array(longitudes)


def errors_of(stamps_ns, latitudes, longitudes, truth):
    return np.abs(east_north(latitudes, longitudes) - truth.positions_at(np.asarray(stamps_ns)) @ [1, 1j, 0])


def write_tiff(path, pixels, crs, affine, **options):
    pixels = pixels[None] if pixels.ndim == 2 else pixels
    count, height, width = pixels.shape
    with rasterio.open(path, "w", "GTiff", width, height, count, crs, affine, pixels.dtype, **options) as file:
        file.write(pixels)
    return path


def altered(source, path, change):
    with rasterio.open(source) as file:
        return write_tiff(path, change(file.read(1)), file.crs, file.transform, nodata=0)
