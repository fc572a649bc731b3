FROM neurips23

# faiss-tq needs Python 3.11, and the base image has 3.10. Its entry point finds this one first.
RUN apt-get update && apt-get install -y python3.11-dev python3.11-venv
RUN python3.11 -m venv /opt/venv
ENV PATH=/opt/venv/bin:$PATH

# What run_algorithm.py imports.
RUN pip install ansicolors docker h5py psutil pyyaml scipy

# Put the source archive beside this file first: `python -m build --sdist --outdir THIS_FOLDER`.
COPY neurips23/streaming/faiss_tq/faiss_tq-*.tar.gz /tmp/
RUN pip install /tmp/faiss_tq-*.tar.gz
RUN python -c "import faiss_tq; print(faiss_tq.kernel())"
