#!/bin/sh
# Kafka's own class turns the variables into settings and formats the log, as in the real image.
export CLUSTER_ID=ZGltc2VodWItdGVzdHMtMQ
java="java -Xmx512m -XX:TieredStopAtLevel=1 -cp /opt/kafka/libs/*"
set -f
said=$($java kafka.docker.KafkaDockerWrapper setup --default-configs-dir /etc/kafka/docker \
    --mounted-configs-dir /mnt/shared/config --final-configs-dir /opt/kafka/config 2>&1) ||
    case $said in
        *"already formatted"*) ;;
        *) echo "$said"; exit 1 ;;
    esac
exec $java kafka.Kafka /opt/kafka/config/server.properties
