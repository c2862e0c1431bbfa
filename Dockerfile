# Every service in docker-compose.yml is built from this, and so has one Python, Ray and fedvr.
FROM python:3.11-slim

COPY . /opt/fedvr
RUN pip install --no-cache-dir --constraint /opt/fedvr/constraints.txt /opt/fedvr \
    && useradd --uid 1000 --create-home fedvr \
    && install --directory --owner fedvr /work

# Caches go where any user can write, since the job runs as the owner of the mounted folder.
ENV XDG_CACHE_HOME=/tmp/cache \
    NUMBA_CACHE_DIR=/tmp/cache/numba \
    MPLCONFIGDIR=/tmp/cache/matplotlib \
    PYTHONUNBUFFERED=1

USER fedvr
WORKDIR /work
CMD ["fedvr", "--help"]
