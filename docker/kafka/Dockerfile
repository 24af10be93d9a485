# A broker for the tests, where apache/kafka cannot be pulled. scripts/test-images makes root.tar.
FROM scratch
ADD root.tar /
ENV PATH=/opt/java/bin:/usr/bin:/bin
ENTRYPOINT ["/bin/sh"]
