# Any camera. Every other instrument starts from these values. docs/instruments.md explains the format.
name: generic
match: []
values:
  target: ["{OBJECT}", "{TARGNAME}", "{ESO OBS TARG NAME}"]
  filter: ["{FILTER}", "{FILTER1}"]
  kind: science
  exposure_s: ["{EXPTIME}", "{EXPOSURE}", "{XPOSURE}", "{ITIME} * {COADDS}"]
  coadds: 1
  dark_setup: ["{EXPTIME}", "{EXPOSURE}", ""]
  flat_setup: ["{FILTER}", ""]
  saturation: "{SATURATE}"
  use_wcs: true
  y_stretch: 1.0
  north_offset_deg: 0.0
  mirrored: false
  infrared: false
cases:
  - when: {IMAGETYP: ".*(dark|bias|zero).*"}
    values: {kind: dark}
  - when: {IMAGETYP: "sky"}
    values: {kind: sky}
  - when: {IMAGETYP: ".*flat.*"}
    values: {kind: flat}
  - when: {ESO DPR CATG: "CALIB|TECHNICAL|ACQUISITION"}
    values: {kind: other}
  - when: {ESO DPR TYPE: "(DARK|BIAS).*"}
    values: {kind: dark}
  - when: {ESO DPR TYPE: "SKY"}
    values: {kind: sky}
  - when: {ESO DPR TYPE: "FLAT.*"}
    values: {kind: flat}
  - when: {ESO DPR TYPE: "PSF-CALIBRATOR.*"}
    values: {kind: science, psf_star: true}
  - when: {ESO PRO CATG: ".*"}
    values: {raw: false}
