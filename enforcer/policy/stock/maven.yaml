version: 1
profiles:
  maven:
    description: Maven and its plug-ins.
    extends: [project, env-files]
    registry: maven
    network:
      # The two names of Central. A Maven that a wrapper fetched is not trusted to state them.
      allow: [$REGISTRY, "tcp://repo.maven.apache.org:443", "tcp://repo1.maven.org:443"]
    files:
      # Java uses /tmp whatever TMPDIR says.
      write: &places [~/.m2/repository, ~/.m2/wrapper, /tmp]
      execute: *places
      read: [~/.m2, ~/.mavenrc, "**/pom.xml"]
