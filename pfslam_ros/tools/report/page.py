"""report.html: one page that needs no other file. All text passes through `escape`."""

import base64
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import cv2

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.settings import Settings
from pfslam_ros.tools.report.calibration import in_words
from pfslam_ros.tools.report.plots import Plot

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d2939; background: white; max-width: 62rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
h1 { margin-bottom: 0 } h2 { margin: 2rem 0 0 } img { max-width: 100% } .note { color: #667085; margin-top: 0 }
.verdict { padding: .7rem 1rem; border-radius: .5rem } .verdict ul { margin: .3rem 0 0 }
.good { background: #dcf5e3 } .warn { background: #fef3c7 } .bad { background: #fde0de }
.cards { display: flex; flex-wrap: wrap; gap: .6rem; margin-top: 1rem }
.card { flex: 1 1 7rem; padding: .5rem .8rem; border: 1px solid #e4e7ec; border-radius: .5rem; color: #667085;
        font-size: .85rem }
.card b { display: block; font-size: 1.4rem; color: #1d2939 }
summary { cursor: pointer; margin-top: .6rem } td { padding: 0 1.5rem 0 0 }
.status td { vertical-align: top } .status td:not(:last-child) { white-space: nowrap }
"""

_MOST_CHANGES = 100
# Section and key in the summary, label, format.
_CARDS = [
    ("flight", "duration_s", "flight time", "{:.0f} s"),
    ("flight", "path_length_m", "distance", "{:.0f} m"),
    ("flight", "top_speed_m_s", "top speed", "{:.1f} m/s"),
    ("counts", "landmarks", "landmarks", "{}"),
    ("counts", "objects", "objects", "{}"),
    ("flight", "final_position_sigma_m", "final uncertainty (1 sigma)", "{:.2f} m"),
    ("map", "loops", "loops closed", "{}"),
    ("earth", "located_after_m", "flown until located on Earth", "{:.0f} m"),
    ("earth", "final_sigma_m", "final uncertainty on Earth", "{:.1f} m"),
    ("errors", "rmse_m", "RMS error to the reference", "{:.2f} m"),
    ("errors_refined", "rmse_m", "the same after refinement", "{:.2f} m"),
    ("errors_gnss", "rmse_m", "RMS distance from GNSS", "{:.2f} m"),
]


def render(summary: Mapping[str, Any], settings: Settings, plots: Sequence[Plot], tracked_image: Array | None) -> str:
    cards = "".join(
        f'<div class="card"><b>{form.format(summary[section][key])}</b>{label}</div>'
        for section, key, label, form in _CARDS
        if key in (summary.get(section) or {})
    )
    pictures = "".join(_picture(plot.title, plot.caption, "svg+xml", plot.svg) for plot in plots)
    if tracked_image is not None:
        caption = "A frame from the flight. Green points have been followed for long; orange ones are new."
        pictures += _picture("What the camera saw", caption, "jpeg", cv2.imencode(".jpg", tracked_image)[1].tobytes())
    sections = {
        name: summary[name]
        for name in ("input", "errors", "errors_refined", "errors_gnss", "flight", "counts", "timings")
    }
    tables = "".join(_table(name, rows) for name, rows in {**sections, "settings": settings.as_dict()}.items() if rows)
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>Flight report</title><style>{_STYLE}</style></head><body>
<h1>Flight report</h1>
<p class="note">{escape(summary["input"]["name"])} &middot; pfslam_ros {escape(summary["version"])}</p>
{_verdict(summary)}
<div class="cards">{cards}</div>
{pictures}
{_calibration_table(summary["calibration"])}
{_status_table(summary["status_changes"])}
{_earth_table(summary.get("earth", {}).get("changes", []))}
<h2>Details</h2>
{tables}
</body></html>
"""


def _verdict(summary: Mapping[str, Any]) -> str:
    counts, warnings = summary["counts"], summary["warnings"]
    if not counts["odometry_poses"]:
        style, text = "bad", "The filter never started, so there is no path."
    elif not counts["poses"]:
        style, text = "bad", "Not relocalised: nothing that the camera saw is in the saved map."
    elif counts.get("restarts"):
        style, text = "bad", "Tracking was interrupted. Do not rely on this path as a whole."
    elif 2 * counts["odometry_poses"] < counts["frames"]:
        style, text = "bad", "Under half of the frames have a pose. `pfslam check` looks for the cause."
    elif summary.get("failure"):
        style, text = "bad", "The recording does not fit its calibration or settings. Do not rely on this path."
    elif warnings:
        style, text = "warn", "The flight was tracked, with warnings."
    else:
        style, text = "good", f"Tracked without a break: {counts['poses']} of {counts['frames']} frames have a pose."
    if after := summary.get("relocalisation", {}).get("after_s"):
        text += f" Relocalised in the saved map after {after:.1f} s."
    items = "".join(f"<li>{escape(warning)}</li>" for warning in warnings)
    return f'<div class="verdict {style}"><b>{text}</b>{f"<ul>{items}</ul>" if items else ""}</div>'


def _calibration_table(changes: Sequence[dict[str, Any]]) -> str:
    rows = "".join(
        f"<tr><td>{escape(one['name'])}</td><td>{in_words(one)[0]}</td>"
        f"<td>&plusmn; {in_words(one)[1]}{'' if one['shown'] else ', not shown by this flight'}</td></tr>"
        for one in changes
    )
    note = "What the flight has changed, and one sigma. calibration.yaml holds the result, for the next flight."
    return f'<h2>Calibration</h2><p class="note">{note}</p><table class="status">{rows}</table>' if rows else ""


def _status_table(changes: Sequence[Mapping[str, Any]]) -> str:
    rows = "".join(
        f"<tr><td>{one['t']:.1f}&nbsp;s</td><td>{escape(one['status'])}</td><td>{escape(one['reason'])}</td></tr>"
        for one in changes[:_MOST_CHANGES]
    )
    more = f" summary.json has all {len(changes)}." if len(changes) > _MOST_CHANGES else ""
    note = f"Each change, and its reason. Odometry is sent only while tracking or coasting.{more}"
    return f'<h2>Status</h2><p class="note">{note}</p><table class="status">{rows}</table>'


def _earth_table(changes: Sequence[Mapping[str, Any]]) -> str:
    rows = "".join(
        f"<tr><td>{one['t']:.1f}&nbsp;s</td><td>{'located' if one['located'] else 'not located'}</td>"
        f"<td>{escape(one['reason'] + (one['gnss'] and '; GNSS is not used: ' + one['gnss']))}</td></tr>"
        for one in changes[:_MOST_CHANGES]
    )
    return f'<h2>Status on Earth</h2><table class="status">{rows}</table>' if rows else ""


def _picture(title: str, caption: str, kind: str, data: bytes) -> str:
    source = f"data:image/{kind};base64,{base64.b64encode(data).decode()}"
    return f'<h2>{escape(title)}</h2><p class="note">{escape(caption)}</p><img alt="{escape(title)}" src="{source}">\n'


def _table(title: str, rows: Mapping[str, Any]) -> str:
    cells = "".join(
        f"<tr><td>{escape(name)}</td><td>{escape(f'{value:.4g}' if isinstance(value, float) else str(value))}</td></tr>"
        for name, value in rows.items()
    )
    return f"<details><summary>{escape(title.capitalize())}</summary><table>{cells}</table></details>\n"
