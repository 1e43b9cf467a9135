"""Two small networks, trained on synthetic pictures and exported as ONNX. The only module that needs PyTorch."""

import io
import warnings
from collections.abc import Callable
from itertools import pairwise

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.errors import PfslamError
from pfslam_ros.estimation.objects.segmentation.network import Model
from pfslam_ros.estimation.objects.segmentation.patches import patches_of
from pfslam_ros.tools.progress import progress_bar
from pfslam_ros.tools.training.synthesis import Synthesiser

_WIDTHS = (16, 24, 32, 48)  # at a half, a quarter, an eighth and a sixteenth of the image's size
_CHECK_WIDTHS = (4, 16, 32, 48, 64)
_BATCH, _CHECK_BATCH = 12, 48
_CHECK_PICTURES_A_STEP = 3
_LEARNING_RATE = 6e-3


def _layer(inputs: int, outputs: int, stride: int = 1, side: int = 3) -> nn.Module:
    convolution = nn.Conv2d(inputs, outputs, side, stride, (side - 1) // 2, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True))


class UNet(nn.Module):
    """BGR from 0 to 255 in, logits out. It works at half size and predicts each cell's four pixels, which is cheap."""

    def __init__(self) -> None:
        super().__init__()
        self.stem = nn.Sequential(_layer(3, _WIDTHS[0], 2, 4), _layer(_WIDTHS[0], _WIDTHS[0], side=1))
        self.down = nn.ModuleList(nn.Sequential(_layer(a, b, 2), _layer(b, b)) for a, b in pairwise(_WIDTHS))
        self.narrow = nn.ModuleList(nn.Conv2d(b, a, 1) for a, b in pairwise(_WIDTHS))
        self.up = nn.ModuleList(_layer(width, width) for width in _WIDTHS[:-1])
        self.head = nn.Conv2d(_WIDTHS[0], 4, 1)

    def forward(self, image: torch.Tensor) -> torch.Tensor:
        levels = [self.stem(image / 64 - 2)]
        for down in self.down:
            levels.append(down(levels[-1]))
        features = levels.pop()
        for level in reversed(range(len(levels))):
            coarse = functional.interpolate(self.narrow[level](features), scale_factor=2.0)
            features = self.up[level](levels[level] + coarse)
        return functional.pixel_shuffle(self.head(features), 2)


class PatchCheck(nn.Module):
    """The U-Net sees too little at once to tell the object from a thing of its colour. This sees the whole patch."""

    def __init__(self) -> None:
        super().__init__()
        layers = [_layer(a, b, 2) for a, b in pairwise(_CHECK_WIDTHS)]
        layers.insert(2, _layer(_CHECK_WIDTHS[2], _CHECK_WIDTHS[2]))
        self.layers, self.head = nn.Sequential(*layers), nn.Linear(_CHECK_WIDTHS[-1], 1)

    def forward(self, picture: torch.Tensor) -> torch.Tensor:
        return self.head(self.layers(picture / 64 - 2).mean(dim=(2, 3)))


def train_unet(synthesiser: Synthesiser, steps: int, seed: int, progress: bool) -> bytes:
    """As an ONNX file, for images whose sides are multiples of 16."""

    def batch() -> tuple[Array, Array]:
        pictures, masks = zip(*(synthesiser.sample() for _ in range(_BATCH)), strict=True)
        return np.stack(pictures), np.stack(masks)

    torch.manual_seed(seed)
    return _trained(UNet(), batch, steps, "U-Net" if progress else "")


def train_check(synthesiser: Synthesiser, unet: bytes, steps: int, seed: int, progress: bool) -> bytes:
    """It learns from the U-Net's own right and wrong patches."""
    model, rng, pictures, answers = Model(unet), np.random.default_rng(seed), [], []
    for _ in progress_bar(
        progress, range(_CHECK_PICTURES_A_STEP * steps), desc="patches", unit="picture", mininterval=1
    ):
        bgr, true = synthesiser.crowded_sample()
        for box, own, picture in patches_of(bgr, model.logits(bgr) > 0):
            pictures.append(picture)
            answers.append(true[box][own].mean() > 0.5)
    if not any(answers):
        raise PfslamError("the network has not learnt to find the object; give more --steps, or its --colour")
    table, right = np.stack(pictures), np.array(answers)

    def batch() -> tuple[Array, Array]:
        rows = rng.integers(len(table), size=_CHECK_BATCH)
        # A mirrored outline is the outline from the other side.
        turned = np.rot90(table[rows], int(rng.integers(4)), (1, 2))[:, :: rng.choice([-1, 1])]
        return np.ascontiguousarray(turned), right[rows]

    torch.manual_seed(seed)
    return _trained(PatchCheck(), batch, steps, "patch check" if progress else "")


def _trained(network: nn.Module, batch: Callable[[], tuple[Array, Array]], steps: int, label: str) -> bytes:
    optimiser = torch.optim.AdamW(network.parameters(), _LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, _LEARNING_RATE, total_steps=steps + 1, pct_start=0.15)
    for _ in progress_bar(bool(label), range(steps), desc=label, unit="step", mininterval=1):
        pictures, answers = (torch.from_numpy(part).float() for part in batch())
        pictures = pictures.permute(0, 3, 1, 2)  # the channels stay last in memory, where convolutions are fastest
        optimiser.zero_grad()
        functional.binary_cross_entropy_with_logits(network(pictures)[:, 0], answers).backward()
        optimiser.step()
        schedule.step()
    file = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the newer exporter, which it recommends, needs one more library
        torch.onnx.export(
            network.eval(),
            (pictures[:1],),
            file,
            input_names=["picture"],
            dynamic_axes={"picture": {2: "height", 3: "width"}},
            opset_version=13,
            dynamo=False,
        )
    return file.getvalue()
