<!-- A VM that is attached to both ports of the drive that sassd@disk.service serves. The elements after <os> are the
     output of sassd qemu-args with its libvirt option, for QEMU 9.2 or later. Run that command to get the elements
     for your own QEMU and socket directory. -->
<domain type='kvm'>
  <name>sassd-host0</name>
  <vcpu>2</vcpu>
  <features><acpi/></features>
  <devices><console type='pty'/></devices>
  <os><type arch='x86_64' machine='q35'>hvm</type></os>
  <memory unit='MiB'>1024</memory>
  <memoryBacking>
    <source type='memfd'/>
    <access mode='shared'/>
  </memoryBacking>
  <qemu:commandline xmlns:qemu='http://libvirt.org/schemas/domain/qemu/1.0'>
    <qemu:arg value='-chardev'/>
    <qemu:arg value='socket,id=sassd-a,path=/run/sassd/disk/host0-a.sock,reconnect-ms=250'/>
    <qemu:arg value='-device'/>
    <qemu:arg value='vhost-user-scsi-pci,chardev=sassd-a,addr=0x18'/>
    <qemu:arg value='-chardev'/>
    <qemu:arg value='socket,id=sassd-b,path=/run/sassd/disk/host0-b.sock,reconnect-ms=250'/>
    <qemu:arg value='-device'/>
    <qemu:arg value='vhost-user-scsi-pci,chardev=sassd-b,addr=0x19'/>
  </qemu:commandline>
</domain>
