# From the repository's root: docker build -f deploy/Dockerfile -t fedspn:0.3.0 .
ARG BASE=python:3.11-slim-bookworm
FROM $BASE AS build
# More Python packages, such as a database driver: --build-arg DRIVERS="pymssql oracledb"
ARG DRIVERS=""
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY smpc smpc
COPY spn spn
COPY fedspn fedspn
COPY services services
# hadolint ignore=SC2086
RUN python -m venv --without-pip /opt/fedspn \
    && pip --python /opt/fedspn/bin/python install --no-cache-dir -c constraints.txt ".[postgres,sheets,stats]" $DRIVERS

FROM $BASE
RUN useradd --uid 10001 --no-create-home --home-dir /tmp fedspn \
    && install -d -o fedspn -g fedspn -m 0700 /var/lib/fedspn
COPY --from=build /opt/fedspn /opt/fedspn
# The kernels are compiled for the processor that runs them, at start, into scratch space.
ENV PATH=/opt/fedspn/bin:$PATH NUMBA_CACHE_DIR=/tmp/kernels OPENBLAS_NUM_THREADS=1
USER 10001:10001
EXPOSE 7400 9400
ENTRYPOINT ["fedspn"]
CMD ["--help"]
