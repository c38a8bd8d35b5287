# build.sh sets the variables, and has files.sh fill STAGE.
name: altmark
arch: ${ARCH}
version: ${VERSION}
version_schema: none
release: "1"
section: net
priority: optional
maintainer: ${MAINTAINER}
license: Apache-2.0
description: |
  measure loss, delay and jitter of real traffic
  An agent marks chosen flows by the Alternate Marking method (RFC 9341 and
  RFC 9343), and counts them at each node. A collector compares the counts,
  and serves the results as a web page, an API and Prometheus metrics.
  .
  Nothing runs and no traffic is marked until it is configured.

contents:
  - src: ${STAGE}/usr
    dst: /usr
    type: tree
    expand: true
    # An rpm must not own other packages' directories.
    disown_subtree:
      - /usr/lib/*
      - /usr/lib/*/*
      - /usr/share/bash-completion
      - /usr/share/fish
      - /usr/share/zsh
      - /usr/share/*/*completions*
      - /usr/share/zsh/*
  - src: ${STAGE}/etc/logrotate.d/altmark
    dst: /etc/logrotate.d/altmark
    type: config|noreplace
    expand: true
  # The configuration is the operator's. No package owns it, so no upgrade touches it.
  - {dst: /etc/altmark, type: dir}
  - {dst: /etc/altmark/conf.d, type: dir}
  - src: packaging/deb/ptp4l.conf
    dst: /usr/lib/systemd/system/ptp4l@.service.d/altmark.conf
    packager: deb
    file_info: {mode: 0644}
  - src: packaging/deb/lintian-overrides
    dst: /usr/share/lintian/overrides/altmark
    packager: deb
    file_info: {mode: 0644}
  - src: LICENSE
    dst: /usr/share/doc/altmark/LICENSE
    type: license
    packager: rpm
    file_info: {mode: 0644}

overrides:
  deb:
    depends: [systemd | systemd-standalone-sysusers | systemd-sysusers]
    suggests: [chrony | linuxptp, logrotate]
    scripts:
      postinstall: packaging/deb/postinst
      preremove: packaging/deb/prerm
      postremove: packaging/deb/postrm
  rpm:
    scripts:
      postinstall: packaging/rpm/post
      preremove: packaging/rpm/preun
      postremove: packaging/rpm/postun

rpm:
  buildhost: altmark.invalid
