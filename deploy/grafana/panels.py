"""Builders for the panels and the PromQL queries that the dashboards use."""

from string import ascii_uppercase

from grafana_foundation_sdk.builders import bargauge, common, dashboard, stat, timeseries
from grafana_foundation_sdk.builders.prometheus import Dataquery
from grafana_foundation_sdk.models import common as kinds
from grafana_foundation_sdk.models import dashboard as models

Panel = stat.Panel | timeseries.Panel | bargauge.Panel


def rate(series: str, by: str = "") -> str:
    return f"sum by ({by}) (rate({series}[$__rate_interval]))"


def quantile(share: float, histogram: str, by: str, only: str = "") -> str:
    return f"histogram_quantile({share}, {rate(f'{histogram}_bucket{{{only}}}', f'le, {by}')})"


def _colours(*steps: tuple[float | None, str]) -> dashboard.ThresholdsConfig:
    levels = [models.Threshold(value=value, color=colour) for value, colour in steps]
    return dashboard.ThresholdsConfig().mode(models.ThresholdsMode.ABSOLUTE).steps(levels)


def _coloured(mode: models.FieldColorModeId) -> dashboard.FieldColor:
    return dashboard.FieldColor().mode(mode)


def _latest() -> common.ReduceDataOptions:
    return common.ReduceDataOptions().calcs(["lastNotNull"])


def figure(title: str, query: str, unit: str = "short", red_from: float | None = None) -> Panel:
    steps = [(None, "text")] if red_from is None else [(None, "green"), (red_from, "red")]
    panel = stat.Panel().title(title).unit(unit).span(4).height(4).reduce_options(_latest())
    panel.color_scheme(_coloured(models.FieldColorModeId.THRESHOLDS))
    panel.thresholds(_colours(*steps)).graph_mode(kinds.BigValueGraphMode.NONE)
    return panel.with_target(Dataquery().expr(query).instant().ref_id("A"))


def bars(title: str, query: str, legend: str, unit: str, *steps: tuple[float, str]) -> Panel:
    panel = bargauge.Panel().title(title).unit(unit).span(12).height(8).min(0)
    panel.orientation(kinds.VizOrientation.HORIZONTAL).reduce_options(_latest())
    panel.display_mode(kinds.BarGaugeDisplayMode.BASIC).show_unfilled(True)
    panel.color_scheme(_coloured(models.FieldColorModeId.THRESHOLDS))
    panel.thresholds(_colours((None, "green"), *steps))
    # Without a display name, Grafana would not label a panel's only bar.
    panel.display_name(f"${{__field.labels.{legend}}}")
    return panel.with_target(Dataquery().expr(query).instant().ref_id("A"))


def graph(
    title: str, unit: str, queries: dict[str, str], description: str = ""
) -> timeseries.Panel:
    """Build a time series panel. `queries` maps each legend to its PromQL query."""
    panel = (
        timeseries.Panel()
        .title(title)
        .description(description)
        .unit(unit)
        .span(12)
        .height(8)
        .min(0)
    )
    legend = common.VizLegendOptions().show_legend(True).placement(kinds.LegendPlacement.BOTTOM)
    panel.legend(legend.display_mode(kinds.LegendDisplayMode.LIST)).fill_opacity(10)
    panel.color_scheme(_coloured(models.FieldColorModeId.PALETTE_CLASSIC))
    for letter, (name, query) in zip(ascii_uppercase, queries.items(), strict=False):
        panel.with_target(Dataquery().expr(query).legend_format(name).range().ref_id(letter))
    return panel


def sparse(title: str, unit: str, queries: dict[str, str]) -> timeseries.Panel:
    """Build a graph that hides series at 0, so that the legend lists only the active ones."""
    panel = graph(title, unit, {name: f"{query} > 0" for name, query in queries.items()})
    return panel.no_value("None")


def stacked(panel: timeseries.Panel) -> timeseries.Panel:
    return panel.stacking(common.StackingConfig().mode(kinds.StackingMode.NORMAL)).fill_opacity(60)
