version: 1
profiles:
  persistence:
    description: Makes start-up files read-only, the system's included.
    extends: [home-persistence]
    files:
      read_only:
        # Shells and the loader
        - /etc/profile
        - /etc/profile.d
        - /etc/bash.bashrc
        - /etc/bashrc
        - /etc/zsh
        - /etc/environment
        - /etc/ld.so.preload
        - /etc/ld.so.conf
        - /etc/ld.so.conf.d
        # Scheduled jobs
        - /etc/crontab
        - /etc/anacrontab
        - /etc/cron.d
        - /etc/cron.hourly
        - /etc/cron.daily
        - /etc/cron.weekly
        - /etc/cron.monthly
        - /var/spool/cron
        # Services and boot
        - /etc/systemd
        - /run/systemd/system
        - /usr/lib/systemd
        - /usr/local/lib/systemd
        - /etc/init.d
        - /etc/rc.local
        - /etc/udev
        - /etc/modprobe.d
        - /etc/xdg/autostart
        - /boot
        # Logging in
        - /etc/passwd
        - /etc/group
        - /etc/sudoers
        - /etc/sudoers.d
        - /etc/pam.d
        - /etc/ssh
