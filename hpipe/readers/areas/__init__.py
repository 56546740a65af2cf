"""The ground that targets cover: cells, polygons, masks and regions."""
