# A dev server for the tests, where temporalio/temporal cannot be pulled. scripts/test-images makes root.tar.
FROM scratch
ADD root.tar /
ENV HOME=/tmp USER=root
ENTRYPOINT ["/temporal"]
