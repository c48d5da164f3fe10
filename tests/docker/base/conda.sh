# As the real one does, `conda activate NAME` puts that environment's programs first.
conda() {
    export PATH=/opt/conda/envs/$2/bin:$PATH
}
