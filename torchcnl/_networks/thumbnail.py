"""A layer's fitted density as a small picture, drawn directly, since matplotlib is slow."""

from __future__ import annotations

import functools
import io
from typing import Any

import numpy as np
import torch

from .._estimators.signal.result import SignalEstimate
from .._models.dilation import dilate
from .._optional import require
from .._plots.results import blur

_WIDTH, _HEIGHT, _TOP, _BOTTOM = 360, 180, 16, 150
_LINEAR = 0.7  # the bulk's share of the width, if values lie far beyond it
_WHITE, _DARK, _BLUE, _PALE, _ORANGE, _GREY = range(6)
_PALETTE = bytes.fromhex("ffffff 333333 1f77b4 b1cfe5 ff7f0e f0f0f0")


@functools.cache
def _font() -> Any:
    fonts = require("PIL.ImageFont", "drawing")
    return getattr(fonts, "load_default_imagefont", fonts.load_default)()  # a bitmap is quickest


@torch.no_grad()
def draw(estimate: SignalEstimate, title: str) -> Any:
    """A PIL image: the data's density filled, the model's as a line, and the noise's edge."""
    image = require("PIL.Image", "drawing").new("P", (_WIDTH, _HEIGHT), _WHITE)
    image.putpalette(_PALETTE)
    pen = require("PIL.ImageDraw", "drawing").Draw(image)
    if not estimate.noise_std > 0:
        pen.text((4, 2), f"{title}; no noise, so no density to fit", _DARK, _font())
        return image
    model, s, edge = estimate.model, estimate._fitted_values, float(estimate.noise_edge)
    gamma = blur(model.d, int(estimate.rank), float(estimate.noise_std))
    low, high = max(s.min() - 4 * gamma, 0), max(s.max(), edge) + 4 * gamma
    bend = low + 1.3 * (max(edge, np.median(s)) - low)
    if far := high - low > (bend - low) / _LINEAR:
        split = int(_LINEAR * _WIDTH / 3)
        x = np.r_[np.linspace(low, bend, split)[:-1], np.geomspace(bend, high, _WIDTH // 3 - split)]
    else:
        x = np.linspace(low, high, _WIDTH // 3)
    columns = np.linspace(4, _WIDTH - 5, len(x))
    data = sum((gamma / ((x[:, None] - v) ** 2 + gamma**2)).mean(1) for v in (s, -s))
    z = torch.from_numpy(x + 1j * gamma).to(model.a.dtype.to_complex()).to(model.a.device)
    fitted = -2 * dilate(model, z).imag.cpu().numpy()
    unit = (_BOTTOM - _TOP) / max(np.max(data), fitted.max())

    def curve(density: Any) -> list[float]:
        return np.c_[columns, _BOTTOM - unit * density].ravel().tolist()

    if far:
        pen.rectangle((np.interp(bend, x, columns), _TOP, _WIDTH, _BOTTOM), _GREY)
    pen.polygon([4, _BOTTOM, *curve(data), _WIDTH - 5, _BOTTOM], _PALE)
    pen.line(curve(fitted), _ORANGE, 2)
    for column in np.unique(np.interp(s, x, columns).round()).tolist():
        pen.line((column, _BOTTOM, column, _BOTTOM + 4), _BLUE)
    at = float(np.interp(edge, x, columns))
    pen.line((at, _TOP, at, _BOTTOM), _DARK)
    scale = "log scale" if far else ""
    for place, text in (
        ((4, 2), f"{title}; data (blue), fitted model (orange)"),
        ((min(at + 3, _WIDTH - 110), _TOP), f"noise edge {edge:.3g}"),
        ((4, _BOTTOM + 8), f"{low:<12.3g}{'singular value':^22}{scale:>14}{high:>10.3g}"),
    ):
        pen.text(place, text, _DARK, _font())
    return image


def write(writer: Any, tag: str, image: Any, step: int) -> None:
    """`add_image` would widen it to three channels, and take longer than the drawing."""
    if not type(writer).__module__.startswith("torch.utils.tensorboard"):
        return writer.add_image(tag, np.asarray(image.convert("RGB")).transpose(2, 0, 1), step)
    summary = require("tensorboard.compat.proto.summary_pb2", "logging").Summary
    image.save(png := io.BytesIO(), "PNG", compress_level=1, bits=8)
    picture = summary.Image(
        height=_HEIGHT, width=_WIDTH, colorspace=3, encoded_image_string=png.getvalue()
    )
    values = [summary.Value(tag=tag, image=picture)]
    writer._get_file_writer().add_summary(summary(value=values), step)
