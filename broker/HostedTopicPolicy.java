import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** Refuses settings as hosted brokers do, for topics whose names ask for it. */
public class HostedTopicPolicy implements CreateTopicPolicy {
    @Override
    public void validate(RequestMetadata request) {
        request.configs().forEach((name, value) -> {
            boolean isFixed = request.topic().contains("fixed-segments") && name.startsWith("segment.");
            boolean isCapped = request.topic().contains("capped") && name.equals("retention.ms");
            if (isFixed || isCapped) {
                throw new PolicyViolationException(name + " may not be " + value);
            }
        });
    }

    @Override
    public void configure(Map<String, ?> settings) {}

    @Override
    public void close() {}
}
