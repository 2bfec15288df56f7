"""The clusters of rows of low dimension: components are joined where no valley runs between them."""
