# One image for every role: operator, gateway, agent and rollout runner.
# BASE may be any Debian or Ubuntu image with Node 20.19 or later, npm and Node's headers.
ARG BASE=node:22-bookworm-slim

FROM ${BASE} AS build
RUN apt-get update && apt-get install -y --no-install-recommends g++ && rm -rf /var/lib/apt/lists/*
WORKDIR /opt/moeshift
COPY package.json package-lock.json ./
RUN npm ci --include=dev --ignore-scripts
COPY . .
# The build falls back on slow kernels when the compiler fails, which an image must not.
RUN npm run build && test -f build/kernels.node \
  && npm prune --omit=dev --ignore-scripts \
  && mkdir /release && mv package.json LICENSE node_modules dist build vllm-plugin /release

FROM ${BASE}
COPY --from=build /release /opt/moeshift
RUN ln -s /opt/moeshift/dist/src/cli/main.js /usr/local/bin/moeshift
# kubectl port-forward reaches a pod through its loopback address, so servers listen on every address.
ENV NODE_ENV=production MOESHIFT_LISTEN_ANYWHERE=1
USER 65532:65532
ENTRYPOINT ["moeshift"]
CMD ["--help"]
