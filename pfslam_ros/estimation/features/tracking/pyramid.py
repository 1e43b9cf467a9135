"""A smoothed image and its halves."""

import cv2

from pfslam_ros.core.arrays import Array

_SMOOTHING = cv2.getGaussianKernel(5, 0.8, cv2.CV_32F)


def build_pyramid(image: Array, levels: int) -> list[Array]:
    pyramid = [cv2.sepFilter2D(image, cv2.CV_32F, _SMOOTHING, _SMOOTHING)]
    while len(pyramid) < levels:
        pyramid.append(cv2.pyrDown(pyramid[-1]))
    return pyramid
