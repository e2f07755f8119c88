repeats: 3
sets:
  3C286: {archive: radio_raw/vla_ngc5921/ngc5921.ms.tar.gz, scan: 1, reference: "15", variants: [bright]}
  1445+099: {archive: radio_raw/vla_ngc5921/ngc5921.ms.tar.gz, scan: 2, reference: "15", variants: [bright]}
  J1008: {archive: radio_raw/vla_j1008/j1008.ms.tar.gz, reference: "1", variants: [faint, binned]}
  1934-638: {archive: radio_raw/atca_1934/atca_1934.ms.tar.gz, reference: "2", variants: [bright]}
