folder: null  # default: nist_strd in TORCHKF_TEST_DATA
