"""Models as labelled Datasets: building, storing and exporting them."""
