apiVersion: v2
name: weir
description: A Kafka-to-Temporal bridge that loses nothing and repeats nothing
type: application
version: 0.3.0
appVersion: "0.3.0"
kubeVersion: ">=1.27.0-0"
