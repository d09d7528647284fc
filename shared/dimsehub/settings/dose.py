"""The dose quantities, and the [dose] section with the levels above which an exam is flagged."""

from typing import Annotated, Literal

from pydantic import Field

from dimsehub.settings.types import Section

Quantity = Literal[
    "dap_gy_cm2", "dose_rp_mgy", "fluoro_time_s", "dlp_mgy_cm", "ctdi_vol_mgy", "activity_mbq",
    "fluoro_dap_gy_cm2", "fluoro_dose_rp_mgy", "acquisition_dap_gy_cm2", "acquisition_dose_rp_mgy",
    "acquisition_time_s", "frames", "half_life_s", "agd_left_mgy", "agd_right_mgy", "agd_mgy",
]  # fmt: skip

# The label and the unit of each quantity that is shown to people.
MAIN_QUANTITIES: dict[Quantity, tuple[str, str]] = {
    "dap_gy_cm2": ("DAP", "Gy·cm²"),
    "dose_rp_mgy": ("Dose (RP)", "mGy"),
    "fluoro_time_s": ("Fluoro time", "s"),
    "dlp_mgy_cm": ("DLP", "mGy·cm"),
    "ctdi_vol_mgy": ("CTDIvol", "mGy"),
    "activity_mbq": ("Activity", "MBq"),
}
GLANDULAR_QUANTITIES: dict[Quantity, tuple[str, str]] = {
    "agd_left_mgy": ("AGD left", "mGy"),
    "agd_right_mgy": ("AGD right", "mGy"),
    "agd_mgy": ("AGD, side not named", "mGy"),
}
SHOWN_QUANTITIES = MAIN_QUANTITIES | GLANDULAR_QUANTITIES


class DoseAlert(Section):
    """A threshold for one dose quantity. An exam that exceeds it is flagged."""

    quantity: Quantity
    above: Annotated[float, Field(ge=0, allow_inf_nan=False)]
    device: str = "*"
    protocol: str | None = None  # None compares the total of the exam


class DoseSettings(Section):
    """The [dose] section."""

    alerts: list[DoseAlert] = [
        DoseAlert(quantity="dose_rp_mgy", above=5000),
        DoseAlert(quantity="dap_gy_cm2", above=500),
        DoseAlert(quantity="fluoro_time_s", above=3600),
        DoseAlert(quantity="ctdi_vol_mgy", above=1000),
    ]
