"""Speed and memory of the filters, beside other libraries."""
