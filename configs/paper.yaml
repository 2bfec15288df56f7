# The procedure of Huang, Peng and Zhang: ten components, and a run at each lambda of a grid.
search: grid
max_components: 10
penalty: log
