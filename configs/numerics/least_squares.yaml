data: null  # holds nist_strd; default: TORCHKF_TEST_DATA
