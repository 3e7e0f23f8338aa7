# Build from the repository's root: docker build -f deploy/Dockerfile -t rtcorr .
# The image holds FFTW, so passing it on falls under the GPL.
FROM python:3.11-slim-bookworm

COPY pyproject.toml README.md LICENSE /src/
COPY rtcorr /src/rtcorr
COPY services /src/services
RUN pip install --no-cache-dir /src \
    && rm -r /src \
    && useradd --system --uid 10001 --user-group --home-dir /var/cache/rtcorr rtcorr \
    && install -d -o rtcorr -g rtcorr -m 750 /var/lib/rtcorr /var/cache/rtcorr

# Compiled kernels and FFTW's wisdom depend on the processor, so they are made at the first start.
ENV NUMBA_CACHE_DIR=/var/cache/rtcorr/numba RTCORR_CACHE=/var/cache/rtcorr
USER 10001:10001
WORKDIR /var/lib/rtcorr
VOLUME ["/var/lib/rtcorr", "/var/cache/rtcorr"]
ENTRYPOINT ["rtcorr"]
CMD ["serve", "--data", "/var/lib/rtcorr"]
