# A machine with BPF LSM for those who prefer Vagrant to scripts/vm:
#
#   vagrant up
#   vagrant ssh -c '/srv/enforcer/scripts/test unit disposable'
Vagrant.configure("2") do |config|
  # Debian's stock kernel has bpf among its default LSMs, so no boot option is needed.
  config.vm.box = "debian/bookworm64"
  config.vm.hostname = "enforcer"

  # A copy, because file rules are tested on a real file system and .venv belongs to its machine.
  config.vm.synced_folder ".", "/vagrant", disabled: true
  config.vm.synced_folder ".", "/srv/enforcer", type: "rsync",
    rsync__exclude: [".venv/", "build/", ".*_cache/"]

  %w[libvirt virtualbox].each do |provider|
    config.vm.provider provider do |machine|
      machine.cpus = 2
      machine.memory = 4096
    end
  end

  config.vm.provision "shell", privileged: false, inline: <<~SHELL
    set -e
    cd /srv/enforcer
    scripts/setup
    sudo .venv/bin/enforcer doctor
  SHELL
end
