# One image for every service of docker-compose.yml. Layers go from what changes least to what changes most.
ARG BASE_IMAGE=python:3.11-slim

# The source and its lists of requirements. Later stages copy parts of it, and are rebuilt only if those change.
FROM ${BASE_IMAGE} AS source
LABEL org.opencontainers.image.title=flwr-aircomp
COPY . /app
# The files' times are fixed, so that an unchanged file leaves its layer alone.
RUN python3 -c "import tomllib; project = tomllib.load(open('/app/pyproject.toml', 'rb'))['project']; \
print(*project['dependencies'], sep='\n')" > /all.txt \
    && grep '^torch' /all.txt > /torch.txt \
    && find /app -exec touch --date=2020-01-01 {} + \
    && python3 -m compileall -q /app \
    && chmod -R a+rX /app

FROM ${BASE_IMAGE} AS packages
ENV PATH=/opt/venv/bin:$PATH PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 NUMBA_CACHE_DIR=/var/cache/numba
RUN apt-get update && apt-get install --yes --no-install-recommends haproxy && rm -rf /var/lib/apt/lists/*
# The CPU build of torch: the usual one brings gigabytes of CUDA.
ARG TORCH_INDEX=https://download.pytorch.org/whl/cpu
COPY --from=source /torch.txt /opt/
RUN useradd --uid 10001 --user-group aircomp \
    && python3 -m venv /opt/venv \
    && pip install --index-url "$TORCH_INDEX" -r /opt/torch.txt
# Empty for pip's own index.
ARG PACKAGE_INDEX=
COPY --from=source /all.txt /opt/
RUN pip install ${PACKAGE_INDEX:+--index-url "$PACKAGE_INDEX"} -r /opt/all.txt \
    && install --directory --mode=777 "$NUMBA_CACHE_DIR"

FROM packages
LABEL org.opencontainers.image.title=flwr-aircomp
ENV PYTHONPATH=/app/phy:/app/task:/app/client:/app/server:/app/lab
USER aircomp
ENTRYPOINT ["python", "-u", "-m", "aircomp_lab.deploy"]
COPY --from=source /app/phy /app/phy
# numba ignores a cache that it cannot write to, and the link runs as another user.
RUN umask 0 && python -c "import aircomp_phy; aircomp_phy.warm_up()"
COPY --from=source /app /app
