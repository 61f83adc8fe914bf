"""Results beyond the data: at later steps and at other places. They follow from a fit that never saw those."""
