# Set the repository's variable REGISTRY to the host of an OCI registry. Unless that takes the job's own token, set the
# secrets REGISTRY_USER and REGISTRY_PASSWORD too.
name: Release
on:
  push:
    tags: ["v*"]
permissions:
  contents: read
env:
  REGISTRY: ${{ vars.REGISTRY }}
jobs:
  build:
    strategy:
      matrix:
        # The oldest runners, since a binary needs a C library as late as its builder's.
        runner: [ubuntu-22.04, ubuntu-22.04-arm]
    runs-on: ${{ matrix.runner }}
    permissions:
      contents: read
      packages: write
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: scripts/needs --install build bundled && make dist
      - name: Refuse a tag that is not the crate's version
        run: test -f "dist/weir-${GITHUB_REF_NAME#v}.tgz"
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.runner }}
          path: dist/*gz
      - uses: docker/login-action@v3
        with:
          registry: ${{ env.REGISTRY }}
          username: ${{ secrets.REGISTRY_USER || github.actor }}
          password: ${{ secrets.REGISTRY_PASSWORD || github.token }}
      - name: Push this architecture's image
        run: |
          image="${REGISTRY:?}/${GITHUB_REPOSITORY,,}:${GITHUB_REF_NAME#v}-$(uname -m)"
          docker build --file docker/Dockerfile --tag "$image" .
          docker push "$image"

  publish:
    needs: build
    runs-on: ubuntu-24.04
    permissions:
      contents: write
      packages: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          path: built
      - uses: docker/login-action@v3
        with:
          registry: ${{ env.REGISTRY }}
          username: ${{ secrets.REGISTRY_USER || github.actor }}
          password: ${{ secrets.REGISTRY_PASSWORD || github.token }}
      - name: Publish the image, the chart and the binaries
        env:
          GH_TOKEN: ${{ github.token }}
        run: |
          version=${GITHUB_REF_NAME#v}
          image="$REGISTRY/${GITHUB_REPOSITORY,,}:$version"
          docker buildx imagetools create --tag "$image" "$image-x86_64" "$image-aarch64"
          mkdir dist
          cp built/*/*.tar.gz built/ubuntu-22.04/*.tgz dist/
          cd dist
          sha256sum -- *gz >SHA256SUMS
          helm push "weir-$version.tgz" "oci://$REGISTRY/${GITHUB_REPOSITORY_OWNER,,}/charts"
          gh release create "$GITHUB_REF_NAME" --repo "$GITHUB_REPOSITORY" --generate-notes -- *
